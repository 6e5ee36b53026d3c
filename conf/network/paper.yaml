# @package _global_
# The paper's layers and its plain Adam. preset=paper also has its sizes and its long training.
network: {kind: paper, bfloat16: false}
training: {learning_rate: 3.0e-4}
