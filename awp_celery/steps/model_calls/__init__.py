"""The one path from a step to a model. It meters every call, and never buys a recorded reply a second time.

A *question* is one request to a model, under an id that its caller chooses and can make again in a replay. Each *try*
at a question leaves a record in the step's journal, with either a reply or an error. A reply answers the question for
good, unless it was cut off and can have more room. Errors count only against the attempt that met them.

Read `calls.py` first. `ModelCalls.ask` repeats these steps until the question has a reply or no model is left:

1. Look for a reply in the journal. `questions.py` indexes the records, whose shapes are in `records.py`.
2. Decide from the errors so far which model to ask, and after what wait (`tries.py`).
3. Route the try to the model of its `choice.py`, and fit its output cap and its prompt to that (`preparing.py` and
   `fit.py`). A try that did not fit leaves a *lesson* for the next (`lessons.py`).
4. Reserve the most that it can cost (`admission.py`). The store may park the step here, until the budget, a throttle
   or the provider has room for it. No state is lost by that, since the steps above read only the journal.
5. Send the request once, with `llm.call`, and warn if its prompt or its reply was cut (`losses.py`). Whoever
   watches the run gets the text as it arrives (`live.py`).
6. Record the reply or the error and commit its cost, in one script. The same script tells the fleet whether the
   provider is up (`outages.py`). The record holds the messages that were sent (`transcript.py`).

A question with a `relay.py` is another library's, and is sent as it came. `unmetered.py` fits a call in the same
way for what has no run.
"""
