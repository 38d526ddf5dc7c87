"""Stands in for a model in docs/tutorial/index.md, until it is stopped: python examples/scripted_model.py PORT"""

import sys
import threading

from awp_celery.testing import Drip, ScriptedModel

stalled = threading.Event()


def script(call):
    if "Check the writer's draft" not in call.system:
        return {"draft": "Air scatters blue light more than red, so it is blue.", "confidence": 0.7}
    if "slowly" in call.prompt and not stalled.is_set():
        stalled.set()
        print("The editor's call gets no answer.", flush=True)
        return Drip()
    return {"answer": "Air scatters blue light most.", "confidence": 0.9}


with ScriptedModel(script, port=int(sys.argv[1])) as model:
    print(f"A scripted model is at {model.url}", flush=True)
    threading.Event().wait()
