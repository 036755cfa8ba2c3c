"""What the commands do. The modules beside this package only hold their help and start them."""
