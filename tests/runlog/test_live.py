from awp_celery.runlog.live import Audience, Piece


def piece(start, text, closing=None, *, call="c1", token="t1", generation=0):
    place = {"run": "r", "step": "s", "name": "s", "call": call}
    return Piece(**place, token=token, generation=generation, start=start, text=text, closing=closing)


def told(audience, *pieces, lost=()):
    return [(news.call, news.text or news.kind) for news in audience.take(pieces, lost)]


def test_repeated_pieces_are_given_once():
    whole = piece(0, "one two three", "end")
    pieces = [piece(0, "one"), piece(0, "one"), piece(3, " two"), piece(0, "one two"), whole, whole]

    assert [text for _, text in told(Audience(), *pieces)] == ["one", " two", " three", "end"]


def test_text_after_a_gap_is_asked_for_from_its_start():
    audience = Audience()

    assert (told(audience, piece(3, " two")), audience.has_gap) == ([], True)
    assert (told(audience, piece(0, "one two")), audience.has_gap) == ([("c1", "one two")], False)


def test_a_lost_lease_drops_only_the_call_that_was_open():
    audience = Audience()
    told(audience, piece(0, "kept", "end"), piece(0, "half", call="c2"))

    assert audience.open_leases() == [("r", "s", "t1")]
    assert told(audience, lost=["t1"]) == [("c2", "restart")]
    assert audience.open_leases() == []


def test_a_call_that_another_worker_makes_again_is_dropped_first_and_only_once():
    audience = Audience()
    told(audience, piece(0, "half"))

    assert told(audience, piece(0, "new", token="t2"), lost=["t1"]) == [("c1", "restart"), ("c1", "new")]


def test_a_call_that_wrote_nothing_is_never_mentioned():
    assert told(Audience(), piece(0, "", "end"), piece(0, "", "restart", call="c2")) == []
