"""The pure parts of shared memory: digests, what is curated, and stored skills."""

from awp_celery.engine.delegation.memory import curation, digests
from awp_celery.engine.delegation.memory.stored_skills import written_skills


def digest(*rounds, run_id="run", goal="the goal"):
    found = [digests.findings(turn, results) for turn, results in enumerate(rounds, 1)]
    return digests.digest_of(run_id, goal, found)


def sure(text):
    return {"summary": text, "confidence": 0.8}


def test_a_digest_holds_sure_facts_and_open_questions_and_invents_nothing():
    made = digest(
        {"old": {**sure("carried on"), "questions": ["since answered"]}},
        {
            "a": {**sure("x" * 500), "blockers": ["no key", "no key"], "unknowns": "the date"},
            "middling": {"summary": "neither", "confidence": 0.7},
            "silent": {"confidence": 0.9},
            "broken": {"error": "it broke", "confidence": 0.0},
        },
    )

    assert made["key_facts"] == ["carried on", "x" * 240]
    assert made["open_questions"] == ["broken reached confidence 0. it broke", "no key", "the date"]
    assert (made["confidence_trend"], made["iteration"]) == ([0.8, 0.6], 2)


def test_a_digest_keeps_the_last_ten_facts():
    made = digest(*({"a": sure(f"fact {number:02}")} for number in [*range(12), 0]))
    assert made["key_facts"] == [f"fact {number:02}" for number in (0, *range(3, 12))]


def test_a_digests_name_depends_on_its_content_alone():
    results = {"a": sure("one"), "b": sure("two")}
    sha = digests.sha_of(digest(results))

    assert sha == digests.sha_of(dict(reversed(digest(dict(reversed(results.items()))).items())))
    assert sha != digests.sha_of(digest(results, run_id="other"))


def test_children_are_shown_down_to_the_depth_asked_for():
    def above(child, goal):
        result = {
            "delegation_loop": sure("from below"),
            "confidence": 0.9,
            "_digest_sha": digests.sha_of(child),
        }
        return digest({"sub": result}, {"a": sure("later")}, goal=goal)

    leaf = digest({"a": sure("deep")}, goal="leaf goal")
    middle = above(leaf, "middle goal")
    top, stored = above(middle, "top goal"), {digests.sha_of(each): each for each in (leaf, middle)}
    shas = top["child_digest_hashes"]
    slots = "\n".join(digests.child_slots(shas))
    first = f"- {digests.sha_of(middle)[:12]} iter=2 facts=2 questions=0: middle goal"
    second = f"  - {digests.sha_of(leaf)[:12]} iter=1 facts=1 questions=0: leaf goal"

    assert "from below" in top["key_facts"]
    assert digests.fill_child_slots(slots, shas, stored.get, 1) == first
    assert digests.fill_child_slots(slots, shas, stored.get, 5) == f"{first}\n{second}"
    assert "is not a digest" in digests.fill_child_slots(slots, shas, {}.get, 1)


def test_a_fact_lasts_when_two_rounds_of_the_tree_hold_it():
    first = digest({"a": sure("shared"), "b": sure("alone")})
    redone = digest({"a": sure("shared"), "b": sure("alone"), "c": sure("late")})

    assert curation.lasting_facts([first, redone]) == []
    assert curation.lasting_facts([first, digest({"a": sure("shared")}, run_id="child")]) == ["shared"]


def test_an_antipattern_is_known_by_what_was_asked_not_by_who_was_asked():
    def failed(name, instructions, result):
        return curation.failures([{"worker_id": name, "instructions": instructions}], {name: result})

    one = failed("a", "Fetch  the page", {"error": "after 3 s", "confidence": 0})
    assert one.keys() == failed("b", "fetch the page", {"error": "after 4 s", "confidence": 0}).keys()
    assert [*failed("a", "Guess", {"confidence": 0.29}).values()] == ['Low confidence: "Guess"']
    assert failed("a", "Guess", {"confidence": 0.3, "error": None}) == {}


def test_priming_is_bounded_and_leaves_room_for_every_kind():
    lines = curation.priming(
        {"fact": ["f" * 240] * 20, "antipattern": ["avoid this"], "tool": ["t" * 160] * 50}
    )

    assert "- avoid this" in lines and f"- {'t' * 160}" in lines
    assert len("\n".join(lines)) < 3100
    assert curation.priming({"fact": [], "antipattern": [], "tool": []}) == []


def test_skills_are_named_by_their_title_and_the_latest_wins():
    long = "word " * 30
    envelopes = [{"skills": ["# Skill: CSV Cleaning\nold", "a_name", "# ../Dates\nISO"]}, {}]
    created = [
        f"## CSV cleaning\n{long}",
        {"name": "My Way", "content": long},
        "# Too short",
        7,
        {"name": "x"},
    ]

    assert written_skills(envelopes, [{"skills_created": created}, {"skills_created": None}]) == {
        "csv_cleaning": created[0],
        "dates": "# ../Dates\nISO",
        "my_way": long,
    }
