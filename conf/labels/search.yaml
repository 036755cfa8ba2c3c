# @package _global_
labels: search
