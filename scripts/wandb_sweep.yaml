# A search for DualHSIC's three weights on validation data. From the project's folder:
#   wandb sweep scripts/wandb_sweep.yaml && wandb agent <the id that it prints>
program: main.py
method: bayes
metric:
  name: class_il/accuracy
  goal: maximize
parameters:
  model: {value: derpp_dualhsic}
  dataset: {value: seq-cifar100}
  buffer_size: {value: 500}
  validation: {value: 10}
  lambda_x: {distribution: log_uniform_values, min: 0.0001, max: 0.03}
  lambda_y: {distribution: log_uniform_values, min: 0.005, max: 1.0}
  lambda_ha: {distribution: log_uniform_values, min: 0.0001, max: 0.3}
