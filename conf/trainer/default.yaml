# Everything follows the model and the problem.
{}
