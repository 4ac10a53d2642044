"""The flags and log entries of Mammoth that cannot change a result. Every other one counts, a fork's too."""

_FLAGS = """base_path results_path checkpoint_path output_dir device gpu_id num_workers notes non_verbose
disable_log csv_log tensorboard enable_other_metrics ignore_other_metrics savecheck save_checkpoint_mode
save_after_interrupt save_model ckpt_name nowand wandb_entity wandb_project wandb_name experiment_id
log_filename"""
_LOG_ENTRIES = """conf_jobnum conf_timestamp conf_host conf_git_hash conf_ngpus job_number wandb_url
class_order forgetting forward_transfer backward_transfer cpu_memory_usage gpu_memory_usage"""

BOOKKEEPING = frozenset([*_FLAGS.split(), *_LOG_ENTRIES.split()])
