"""Flower for a fleet: celery -A awp_celery flower --conf=config/flowerconfig.py

Each name is one of Flower's options. A flag wins over this file.
"""

import os

# Whoever reaches Flower can shut workers down. Before you widen this, set FLOWER_BASIC_AUTH=user:password.
address = os.environ.get("FLOWER_ADDRESS", "127.0.0.1")

# The run and the step are in kwargs, and why a step failed is in result.
tasks_columns = "name,state,kwargs,result,received,runtime,worker,uuid"

# Flower forgets older tasks. The run's own log does not.
max_tasks = 50_000
purge_offline_workers = 300

# Model calls take longer than Prometheus's default buckets reach.
task_runtime_metric_buckets = [0.05, 0.25, 1.0, 5.0, 15.0, 60.0, 180.0, 600.0, float("inf")]
