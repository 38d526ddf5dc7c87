"""An app that shares our Redis and knows nothing of us."""

import json
import os

from celery import Celery

app = Celery("stranger", broker=os.environ["SHOP_BROKER"])
app.conf.update(json.loads(os.environ["SHOP_SETTINGS"]))
