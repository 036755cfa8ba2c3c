# @package _global_
labels: raw
