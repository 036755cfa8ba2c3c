# @package _global_
labels: rank
