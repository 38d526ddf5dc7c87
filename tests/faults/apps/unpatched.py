"""A worker that lacks the patch named by WITHOUT_PATCH."""

import os

from awp_celery.fleet.celery_app import patches
from awp_celery.fleet.celery_app.app import worker_app

assert hasattr(patches, os.environ["WITHOUT_PATCH"])
setattr(patches, os.environ["WITHOUT_PATCH"], lambda *_: None)
app = worker_app()
