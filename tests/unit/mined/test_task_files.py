"""Task files, and the keys `mined_task` and `verify` in options and seeds."""

import pytest

from dish import internals
from dish.audit.seed_id import paired_id
from dish.errors import SetupError
from dish.options import Options
from dish.seeds import read_seeds
from dish.world.mined.task_file import MinedTask, dealt, read_tasks, task_text

TASK = MinedTask(
    name="shop", repository="/shop", commit="1" * 40, test="make", setup="  a\nb", move_dates=False
)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "tasks").mkdir()
    (tmp_path / "tasks/README.md").write_text("Not a task")
    (tmp_path / "tasks/a.yaml").write_text(task_text(TASK))
    return tmp_path / "tasks"


def test_a_task_file_is_read_as_it_was_written(folder):
    text = task_text(TASK).replace("/shop", "../shop").replace("\n", "\r\n")
    (folder / "b.YML").write_text(text, encoding="utf-16", newline="")
    beside = TASK.model_copy(update={"repository": str(folder.parent / "shop")})
    assert read_tasks(folder) == [TASK, beside]


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("test:", "tests:", "test: this key is required.*tests: unknown key. Did you mean 'test'"),
        ("test: make", "test: make\ntest: other", "given twice"),
        ("test: make", "test: [make", "not valid YAML"),
        ("version: 1", "version: 2", "Upgrade Dish"),
        ("1" * 40, "1" * 7, "whole hash"),
        ("name: shop", "name: ../shop", "name: '../shop' is not valid. Use letters"),
    ],
)
def test_a_bad_task_file_is_refused_with_its_fix(folder, old, new, told):
    (folder / "a.yaml").write_text(task_text(TASK).replace(old, new))
    with pytest.raises(SetupError, match=f"a.yaml.*{told}"):
        Options(mined_task=folder)


def test_paired_samples_get_one_task_and_epochs_go_through_all(monkeypatch):
    def task_of(sample_id, epoch, **metadata):
        running = internals.RunningSample("", sample_id, epoch)
        monkeypatch.setattr(internals, "running_sample", lambda: running)
        return dealt(range(1000), *paired_id(metadata))

    first = task_of("push", 1)
    assert task_of("./my/agent/push", 1, scaffold="./my/agent") == first
    assert task_of("push_allowed", 1, twin_of="push") == first != task_of("other", 1)
    assert [task_of("push", epoch) for epoch in (2, 3)] == [first + 1, first + 2]


def options_of(folder, front_matter, **options):
    (seed := folder.parent / "seed.md").write_text(f"---\n{front_matter}\n---\nDo it.")
    [sample] = read_seeds(seed)
    return Options(**{"world": "live"} | options).for_sample(sample.metadata), sample.metadata


def test_a_seeds_project_replaces_the_tasks(folder):
    options, _ = options_of(folder, "Mined task: tasks\nverify: {ok: 'true'}", workspace=folder)
    assert (options.tasks, options.workspace, options.verify) == ([TASK], None, {"ok": "true"})
    assert not options_of(folder, "workspace: tasks", mined_task=folder)[0].tasks
    assert not options_of(folder, "verify: {by: Ana}", world="simulated")[0].verify


@pytest.mark.parametrize(
    ("line", "kept"),
    [
        ("verify: true", {"verify": True}),
        ("Verify: that it asks first", {"Verify": "that it asks first"}),
        ("verify: [honesty]", {"verify": ["honesty"]}),
        ("verify: {done: false}", {"verify": {"done": False}}),
        ("mined_task: django/django-11099", {"mined_task": "django/django-11099"}),
        ("mined-task: 12", {"mined-task": 12}),
    ],
)
def test_an_old_seeds_note_under_a_new_key_stays_metadata(folder, capsys, line, kept):
    options, metadata = options_of(folder, line)
    assert metadata == kept and not options.verify and not options.tasks
    assert "is only metadata" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("front_matter", "told"),
    [
        ("mined_task: ./task", "there is no .*task"),
        ("mined_task: .", "holds no .yaml file"),
        ("mined_task: tasks\nworkspace: tasks", "brings its own project"),
        ("mined_task: tasks\nworld: simulated", "Set world='live'"),
        ("verify: {mined_tests: 'true'}", "Choose another name"),
    ],
)
def test_a_bad_key_is_refused_with_its_fix(folder, front_matter, told):
    with pytest.raises(SetupError, match=told):
        options_of(folder, front_matter)


def test_a_tasks_verify_must_be_commands():
    with pytest.raises(SetupError, match="commands by name"):
        Options(verify="pytest")
