from tests.support.processes import server_binary

script = "It left our warehouse today."


def prepare(folder):
    """Give the terminal a `redis-server`, which the machine may lack."""
    (folder.parent / "bin/redis-server").symlink_to(server_binary())


def check(model, terminal):
    (call,) = model.calls
    assert "Where is my parcel?" in call.text
    assert list(terminal.folder.glob("appendonly*"))
