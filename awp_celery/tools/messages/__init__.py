"""Messages between agents: who may send what to whom, and the tools that do it.

Each agent of a run's tree has an inbox in Redis, which `store.inboxes` keeps. A message stays there until the agent
acks it or gives it up, so one that was received just before a crash comes again. Its id is made from that of the call
that sends it, or from the sender's idempotency key, so a step that is replayed sends nothing twice. An agent that
waits for a message is parked, and holds no slot.

Read `calls.py` first. It has the tools, and takes a message through these stages:

1. `directory.py` finds the agent that the name in `to` means, which may be in another run of the tree.
2. `channels.py` applies the workflow's `communication` section: who may publish and subscribe, who is reached by a
   message to everyone, and which schema the content must fit.
3. The message has its secrets masked, is checked against the size limits, and is put in every inbox by one script.

`pages.py` has the form in which an agent reads its messages. None of this touches Celery's task messages.
"""
