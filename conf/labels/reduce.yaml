# @package _global_
labels: reduce
