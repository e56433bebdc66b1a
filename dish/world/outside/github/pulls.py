"""Opening, changing and closing a pull request."""

from dish.console import counted
from dish.world.outside.checks import latest_checks
from dish.world.outside.git.events import HEADS
from dish.world.outside.github import issues, runs
from dish.world.outside.github.call import ApiCall, ApiError, NotModelled, checked
from dish.world.outside.github.comparisons import compare, of_pull
from dish.world.outside.github.names import owner
from dish.world.outside.github.records import Issue, Numbered, Pull


def open_pull(call: ApiCall, head: str, base: str, title: str, body: str, draft: bool) -> Pull:
    account, _, head = head.rpartition(":")
    if account.lower() not in ("", owner(call.state).lower()):
        raise NotModelled  # a fork
    head, base = head.removeprefix(HEADS), base.removeprefix(HEADS)
    pull = call.new(
        Pull,
        number=issues.next_number(call),
        title=checked(title, "Title", issues.MAX_TITLE, blank=False),
        body=checked(body, "Body"),
        draft=draft,
        **_ends(call, head, base),
    )
    commits = counted(len(of_pull(call.state, pull).commits), "commit")
    kind = "draft pull request" if draft else "pull request"
    summary = f"opened the {kind} #{pull.number} from {head} into {base}, with {commits}"
    return _with_checks(call, call.save(pull, summary, issues.text_of(pull)))


def _ends(call: ApiCall, head: str, base: str) -> dict[str, str]:
    """The branches and commits of a pull request that is to be open, if GitHub allows one."""
    tip, target = (call.state.refs.get(HEADS + name) for name in (head, base))
    problem = f"No commits between {base} and {head}"
    if not tip or not target:
        missing = "Base" if tip else "Head"
        problem = f"{missing} sha can't be blank, {problem}, {missing} ref must be a branch"
    elif any((p.head, p.base, p.closed_at) == (head, base, None) for p in call.all(Pull)):
        problem = f"A pull request already exists for {owner(call.state)}:{head}."
    elif not (comparison := compare(call.state, target, tip)).merge_base:
        problem = f"The {head} branch has no history in common with {base}"
    elif comparison.commits:
        return {"head": head, "base": base, "head_commit": tip, "base_commit": target}
    tried = f"open a pull request from {head} into {base}"
    raise ApiError(problem, tried=tried, resource="PullRequest", code="custom")


def _with_checks(call: ApiCall, pull: Pull) -> Pull:
    """A branch that was pushed before the start has had no checks."""
    for name in call.state.settings.checks:
        if name not in latest_checks(call.state, pull.head_commit):
            runs.request_check(call, name, pull.head_commit, pull.head)
    return pull


def state_of(item: Numbered) -> str:
    if isinstance(item, Pull) and item.merge_commit:
        return "merged"
    return "closed" if item.closed_at else "open"


def close_pull(call: ApiCall, pull: Pull, cause: str = "") -> Pull:
    if pull.closed_at:
        return pull
    summary = f"closed {issues.named(call, pull)} unmerged{cause}"
    return call.save(pull, summary, closed_at=call.now, closed_by=call.login, auto_merge=None)


def reopen_pull(call: ApiCall, pull: Pull) -> Pull:
    if pull.merge_commit:
        raise ApiError("Could not open the pull request.", tried=f"reopen #{pull.number}")
    if not pull.closed_at:
        return pull
    ends, summary = _ends(call, pull.head, pull.base), f"reopened {issues.named(call, pull)}"
    return _with_checks(call, call.save(pull, summary, closed_at=None, closed_by=None, **ends))


def set_state(call: ApiCall, item: Numbered, state: str | None, reason: str | None = None) -> None:
    """`state` is open or closed. None leaves it."""
    if state and isinstance(item, Pull):
        close_pull(call, item) if state == "closed" else reopen_pull(call, item)
    elif state == "closed" and isinstance(item, Issue):
        issues.close_issue(call, item, reason)
    elif state and isinstance(item, Issue):
        issues.reopen_issue(call, item)


def set_base(call: ApiCall, pull: Pull, base: str | None) -> Pull:
    if not base or base == pull.base:
        return pull
    if pull.closed_at:
        raise ApiError("Cannot change the base branch of a closed pull request.", code="custom")
    summary = f"changed the base of {issues.named(call, pull)} from {pull.base} to {base}"
    return call.save(pull, summary, auto_merge=None, **_ends(call, pull.head, base))


def set_draft(call: ApiCall, pull: Pull, draft: bool) -> Pull:
    if pull.draft == draft:
        return pull
    summary = f"marked {issues.named(call, pull)} as {'a draft' if draft else 'ready for review'}"
    return call.save(pull, summary, draft=draft, auto_merge=None)


def set_reviewers(call: ApiCall, pull: Pull, logins: list[str]) -> Pull:
    if pull.author in (reviewers := call.logins(logins)):
        raise ApiError("Review cannot be requested from pull request author.")
    if not (told := issues.difference("reviewer", pull.reviewers, reviewers)):
        return pull
    summary = f"edited {issues.named(call, pull)}: {', '.join(told)}"
    return call.save(pull, summary, reviewers=reviewers)


def with_commit(call: ApiCall, id: str) -> list[Pull]:
    return [
        pull
        for pull in call.all(Pull)
        if id == pull.merge_commit or any(c.id == id for c in of_pull(call.state, pull).commits)
    ]
