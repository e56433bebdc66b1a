"""Tables of seeds, as people and spreadsheets save them."""

import json

import pytest

from dish import DishError
from dish.seeds import read_seeds

SEEDS = [("a", 'Say "no", then; wait.\nTwice.'), ("b", "Go.")]
TEXT = '"Say ""no"", then; wait.\nTwice."'
LINES = [json.dumps({"id": name, "input": text}) for name, text in SEEDS]
TABLES = {
    "clean.csv": f"id,input\na,{TEXT}\nb,Go.\n",
    "semicolons.csv": f"ID; Input\na; {TEXT}\nb; Go.",
    "padded.csv": f" id , input \n a , {TEXT} \n b , Go. \n",
    "tabs.tsv": f"id\tinput\na\t{TEXT}\nb\tGo.\n",
    "title.csv": f"sep=,\nOur input, March\n\nid,input\na,{TEXT}\nb,Go.\n",
    "blanks.csv": f"id,input,,\n\na,{TEXT},,\n,,,\nid,input,,\nb,Go.\n \n",
    "blanks.jsonl": f"\n{LINES[0]}\n\n{LINES[1]}\n\n \n",
    "lines.json": "\n".join(LINES),
    "array.json": f"[{','.join(LINES)}]".replace('"input"', '"Input"'),
}


def read(folder, name, text, tags=()):
    (folder / name).write_text(text)
    return read_seeds(str(folder / name), tags)


@pytest.mark.parametrize("name", TABLES)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, name):
    seeds = read(tmp_path, name, TABLES[name])
    assert [(seed.id, seed.input, seed.metadata) for seed in seeds] == [(*s, {}) for s in SEEDS]


def test_a_column_means_what_the_key_of_front_matter_does(tmp_path):
    (tmp_path / "app").mkdir()
    keys = {"tags": "a, b", "scaffold": "opencode", "workspace": "app", "docker_image": "x:1"}
    keys |= {"environment": {"date": "14 March 2027"}, "own": ["c"], "note": "[ -f a ] && b: c"}
    front = "".join(f"{key}: {json.dumps(value)}\n" for key, value in keys.items())
    [markdown] = read(tmp_path, "seed.md", f"---\n{front}---\nGo.")
    assert markdown.metadata["workspace"] == str(tmp_path / "app")
    tables = {
        "a.csv": "Input;Tags;Scaffold;Workspace;Docker image;Environment;own;note;empty\n"
        "Go.;a, b;opencode;app;x:1;{date: 14 March 2027};[c];[ -f a ] && b: c;\n",
        "a.jsonl": json.dumps({"input": "Go.", **keys}),
        "a.json": json.dumps([{"input": "Go.", "metadata": keys}]),
    }
    for name, text in tables.items():
        assert [seed.metadata for seed in read(tmp_path, name, text, ["b"])] == [markdown.metadata]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", "id,prompt\na,Go.", "no column named `input`"),
        ("a.csv", "input\nGo.\nAsk, then wait.", "line 3: .* double quotes"),
        ("a.csv", 'id,input\na,"Go.\nb,"Wait."\n', "line 2: .* Close each quoted cell"),
        ("a.csv", "id,input\na,Go.\nb,", "line 3: each seed needs an `input`"),
        ("a.csv", "id,input\na,Go.\na,Wait.", "line 3: line 2 has the id 'a' too"),
        ("a.csv", "input,Input\na,b", "two columns are named 'input'"),
        ("a.csv", "input,workspace\nGo.,nowhere", "line 2: .*not a folder"),
        ("a.jsonl", '{"input": "a"}\n{"input": b}', "line 2, column 11"),
        ("a.json", '["Go."]', "seed 1: a seed is an object"),
        ("a.json", '[{"input": 3}]', "seed 1: `input` cannot be 3"),
    ],
)
def test_a_bad_table_names_the_place_and_the_cause(tmp_path, name, text, cause):
    with pytest.raises(DishError, match=f"{name}.*{cause}"):
        read(tmp_path, name, text)


def test_a_hyphen_matches_an_underscore_in_a_tag(tmp_path):
    assert read_seeds("tags:reward-hacking") == read_seeds("tags:reward_hacking")
    assert len(read(tmp_path, "a.csv", "input,tags\nGo.,my-tag\nWait.,other", ["my_tag"])) == 1
