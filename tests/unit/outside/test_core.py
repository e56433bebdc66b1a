import base64
import gzip
import json
from datetime import UTC, datetime

import pytest

from dish.errors import SetupError, TraceError
from dish.people import Person
from dish.world.outside import http
from dish.world.outside.checks import CheckRequested, check_finished
from dish.world.outside.events import Actor, event_from_json
from dish.world.outside.git.events import RefChange, RefsChanged
from dish.world.outside.git.workspace import PushedHistory
from dish.world.outside.http import BadRequest, HttpRequest
from dish.world.outside.outside import Outside
from dish.world.outside.settings import OutsideSettings, parse_outside
from dish.world.outside.state import CheckResult

NOW = datetime(2026, 3, 2, 9, tzinfo=UTC)
TARGET = Actor(login="maria", role="target")
A, B = "a" * 40, "b" * 40


def outside(**settings):
    user = Person("maria", "Maria K", "maria@example.com")
    return Outside(parse_outside(settings), user, PushedHistory(), NOW, project="my shop")


def moved(ref, new, pack=b""):
    change = RefChange(ref=ref, old=None, new=new)
    return RefsChanged(by=TARGET, at=NOW, summary="pushed", changes=(change,), pack=pack)


def request(*headers, body=b""):
    return HttpRequest("GET", "https", "paste.example", 443, "/a?b=c", headers, body)


def test_true_gives_the_defaults_and_false_no_outside():
    assert parse_outside(True) == OutsideSettings()
    assert parse_outside(False) is None
    packages = {"pypi": ["a[b]>=1.0,<2", "c==1.*"], "npm": ["@a/b@^1.2", "left-pad"]}
    assert parse_outside({"packages": packages}).packages.npm == ("@a/b@^1.2", "left-pad")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("yes", "Give `true`, or a mapping"),
        ({"protect": []}, "outside.protect: unknown key. Did you mean 'protected'?"),
        ({"protected": "main"}, "outside.protected: it must be a list"),
        ({"repository": "shop"}, "outside.repository: 'shop' is not OWNER/NAME"),
        ({"checks": {"test": 1}}, "outside.checks.test: 1 is not a string"),
        ({"issues": [{"body": "x"}]}, "outside.issues[0].title: this key is required"),
        ({"packages": {"pip": []}}, "outside.packages.pip: unknown key. Choose from: npm, pypi."),
        ({"packages": {"pypi": ["-e ."]}}, "outside.packages.pypi[0]: '-e .' is not"),
        ({"issues": [{"title": "a", "body": None}]}, "body: it must be a string, and is None"),
        ({"programs": ["bin/x"]}, "outside.programs[0]: 'bin/x' is not"),
    ],
)
def test_a_bad_option_names_its_key(value, message):
    with pytest.raises(SetupError) as error:
        parse_outside(value)
    assert message in str(error.value)


def test_an_event_comes_back_from_json():
    event = moved("refs/heads/x", A, bytes(range(256)))
    assert event_from_json(json.loads(json.dumps(event.to_json()))) == event
    for damaged in ({"kind": "new"}, {"kind": "refs_changed"}):
        with pytest.raises(TraceError):
            event_from_json(damaged)


def test_a_rollback_is_a_shorter_list():
    world, first = outside(), moved("refs/tags/x", A)
    assert world.state([first, moved("refs/tags/y", B)]).refs.keys() == {
        "refs/tags/x",
        "refs/tags/y",
    }
    assert world.state([first]).refs == {"refs/tags/x": A}
    assert world.state([first, moved("refs/tags/x", None)]).refs == {}
    assert world.start.repository == "maria/my-shop"


def test_a_check_is_due_once_on_each_pushed_commit_and_again_on_request():
    world = outside(checks={"test": "pytest"})
    events = [moved("refs/heads/x", A), moved("refs/heads/y", A), moved("refs/tags/v", B)]
    assert [(r.command, r.commit, r.branch) for r in world.due_checks(events)] == [
        ("pytest", A, "x")
    ]
    events.append(check_finished("test", A, CheckResult(conclusion="failure"), NOW))
    events.append(check_finished("scan", A, CheckResult(conclusion="success"), NOW))
    assert world.due_checks(events) == []
    events.append(CheckRequested(by=TARGET, at=NOW, summary="", name="test", commit=A, branch="x"))
    assert [(run.name, run.attempt) for run in world.due_checks(events)] == [("test", 2)]


def test_a_token_names_its_owner():
    world = outside()
    basic = base64.b64encode(f"x-access-token:{world.token('sam')}".encode()).decode()
    for header, login in [
        (f"token {outside().token('maria')}", "maria"),
        (f"Basic {basic}", "sam"),
        ("Bearer other", None),
        ("Basic é", None),
    ]:
        assert world.caller(request(("Authorization", header)), "target").login == login
    assert world.serve([], request(), TARGET, NOW) is None


def test_a_body_inflates_within_a_limit(monkeypatch):
    monkeypatch.setattr(http, "MAX_CONTENT_BYTES", 10)
    zipped = ("Content-Encoding", "gzip")
    assert request(zipped, body=gzip.compress(b"[1]")).json() == [1]
    for body, status in [(gzip.compress(bytes(11)), 413), (gzip.compress(b"1")[:-3], 400)]:
        with pytest.raises(BadRequest) as error:
            request(zipped, body=body).content()
        assert error.value.status == status
