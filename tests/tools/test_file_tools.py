import json
import zlib

import pytest

from tests.support.tool_bench import ToolBench, workflow_of


def bench_with(files, **settings):
    return ToolBench(workflow_of(files=files), **settings)


def test_a_file_is_written_appended_to_and_read():
    bench = ToolBench()
    assert bench.call("file.write", path="./output/a/b.md", content="é") == {
        "path": "output/a/b.md",
        "size": 2,
    }
    bench.call("file.write", path="output/a/b.md", content="\ud83d!", mode="append")
    assert bench.call("file.read", path="output/a/b.md") == {"content": "é?!", "size": 4}


@pytest.mark.parametrize("path", ["workspace/inputs/d.csv", "inputs/d.csv", "d.csv", "elsewhere/d.csv"])
def test_an_input_is_found_by_a_shorter_path(path):
    assert bench_with({"workspace/inputs/d.csv": "1,2"}).call("file.read", path=path)["content"] == "1,2"


@pytest.mark.parametrize("path", ["../a.txt", "/a.txt", "output/../../a.txt"])
def test_no_path_leaves_the_workspace(path):
    bench = bench_with({"workspace/a.txt": "inside"})
    assert bench.error("file.read", path=path).status == 403
    assert bench.error("file.list", path=path).status == 403
    assert bench.error("file.write", path=path, content="x").status == 403


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_common_encodings_need_no_naming(encoding):
    assert (
        bench_with({"a": "café au lait".encode(encoding)}).call("file.read", path="a")["content"]
        == "café au lait"
    )


def test_a_named_encoding_is_used():
    bench = bench_with({"a": "привет".encode("koi8-r")})
    assert bench.call("file.read", path="a", encoding="koi8-r")["content"] == "привет"
    assert bench.error("file.read", path="a", encoding="no-such").status == 400


@pytest.mark.parametrize(
    "data", [b"\x89PNG\r\n", b"%PDF-1.4 text", bytes(64), zlib.compress(bytes(range(256)) * 9)]
)
def test_binary_files_are_refused(data):
    assert bench_with({"a": data}).error("file.read", path="a").status == 415


def test_what_is_not_a_file_says_so():
    bench = bench_with({"empty": ""})
    assert bench.call("file.read", path="empty") == {"content": "", "size": 0}
    assert bench.error("file.read", path="agents").status == 400
    assert bench.error("file.read", path="nothing").status == 404
    assert bench.error("file.list", path="nothing").status == 404


def test_a_long_file_is_read_in_pages_that_fit():
    text = '漢字 "quoted"\n' * 1000
    bench = bench_with({"a": text}, limits={"tool_result_bytes": 2000})
    pages = [bench.call("file.read", path="a")]
    while "next_offset" in pages[-1]:
        pages.append(bench.call("file.read", path="a", offset=pages[-1]["next_offset"]))
    assert "".join(page["content"] for page in pages) == text
    assert max(len(json.dumps(page, ensure_ascii=False).encode()) for page in pages) < 1900


def test_listing():
    bench = bench_with({f"workspace/inputs/{name}": "x" for name in ("b.csv", "a.txt", "sub/c.csv")})
    assert bench.call("file.list", path="inputs") == {"files": ["a.txt", "b.csv", "sub/"], "count": 3}
    assert bench.call("file.list", path="inputs", pattern="*.csv")["files"] == ["b.csv"]
    assert bench.call("file.list", path="inputs", pattern="c.*", recursive=True)["files"] == ["sub/c.csv"]
    assert bench.call("file.list", path="inputs", pattern="**/*.csv")["files"] == ["b.csv", "sub/c.csv"]
    assert bench.call("file.list", path="output")["files"] == []


@pytest.mark.parametrize(("action", "result"), [("add", 9), ("subtract", 3), ("multiply", 18), ("divide", 2)])
def test_arithmetic(action, result):
    assert ToolBench().call(f"arithmetic.{action}", a=6, b=3) == {"result": result}


@pytest.mark.parametrize(
    ("action", "a", "b"), [("divide", 1, 0), ("multiply", 1e308, 10), ("divide", 10**400, 3)]
)
def test_arithmetic_with_no_answer(action, a, b):
    assert ToolBench().error(f"arithmetic.{action}", a=a, b=b).status == 400


def test_facts_are_ranked_by_rare_words_and_follow_changes():
    notes = "The pump is red.\n\nThe pump has a brass valve.\n\nThe end."
    bench = bench_with(
        {"workspace/inputs/n.md": notes, "workspace/inputs/n.bin": "valve", "other.md": "valve"}
    )
    found = bench.call("repo.fact", query="the pump valve")["snippets"]
    assert [(each["path"], each["offset"]) for each in found] == [("n.md", 18), ("n.md", 0)]
    assert bench.call("repo.fact", query="gasket")["count"] == 0

    rows = "bolt,1\n" * 500 + "gasket,7\n"
    bench.call("file.write", path="workspace/inputs/parts.csv", content=rows)
    (only,) = bench.call("repo.fact", query="Gasket")["snippets"]
    assert "gasket,7" in only["snippet"] and rows[only["offset"] :].startswith(only["snippet"])
