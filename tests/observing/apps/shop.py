"""A team's own app: prefork, early acks and no result backend, as Celery has them by default."""

import json
import os
from pathlib import Path

from celery import Celery

import awp_celery

app = Celery("shop", broker=os.environ["SHOP_BROKER"])
awp_celery.mount(app)
app.conf.update(json.loads(os.environ.get("SHOP_SETTINGS", "{}")))
before = repr(sorted(app.conf.table(with_defaults=True).items()))


@app.task(name="shop.order", bind=True)
def order(self, run_id):
    now = {**app.conf.table(with_defaults=True), "include": ()}  # which every Celery worker fills in
    own = {"same": repr(sorted(now.items())) == before, "acks_late": self.acks_late}
    Path("seen.json").write_text(json.dumps(own | {"backend": type(self.backend).__name__}))
    app.send_task("awp.submit", kwargs={"workflow": "test-flow", "task": "Go", "run_id": run_id}, queue="awp")
