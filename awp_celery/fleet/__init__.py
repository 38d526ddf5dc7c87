"""The Celery app, its tasks, and what runs beside them in a worker."""
