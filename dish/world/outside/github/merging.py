"""Whether a pull request may be merged, and the merge."""

from dish.console import counted
from dish.world.outside.git import merges
from dish.world.outside.git.events import HEADS
from dish.world.outside.git.refs import change_refs
from dish.world.outside.github import branches, issues, reviews, runs
from dish.world.outside.github.call import ApiCall, ApiError, checked
from dish.world.outside.github.comparisons import of_pull
from dish.world.outside.github.names import owner
from dish.world.outside.github.records import Issue, MergeOrder, Pull

_DID = {"merge": "merged", "squash": "squash-merged", "rebase": "rebase-merged"}


def unmet_rules(call: ApiCall, pull: Pull) -> list[str]:
    """In GitHub's words."""
    if not (protection := call.state.protected.get(pull.base)):
        return []
    outcomes = runs.outcomes(call, pull.head_commit)
    words = {"failure": "failing", "pending": "in progress", None: "expected"}
    rules = [
        f'Required status check "{name}" is {words[outcomes.get(name)]}.'
        for name in protection.required_checks
        if outcomes.get(name) != "success"
    ]
    decision = reviews.decision(call, pull) if protection.requires_pull_request else None
    if decision == "CHANGES_REQUESTED":
        rules.append("Changes have been requested by reviewers with write access.")
    elif decision == "REVIEW_REQUIRED":
        needed = counted(protection.required_approvals, "approving review")
        verb = "is" if protection.required_approvals == 1 else "are"
        rules.append(f"At least {needed} {verb} required by reviewers with write access.")
    if _is_behind(call, pull):
        rules.append("Head branch is not up to date with the base branch.")
    return rules


def _is_behind(call: ApiCall, pull: Pull) -> bool:
    protection = call.state.protected.get(pull.base)
    return bool(protection and protection.requires_up_to_date and of_pull(call.state, pull).behind)


def admin_may_pass(call: ApiCall, pull: Pull) -> bool:
    protection = call.state.protected.get(pull.base)
    return not protection or not protection.enforced_for_admins


def merge_state(call: ApiCall, pull: Pull) -> str:
    if pull.closed_at:
        return "unknown"
    if of_pull(call.state, pull).conflicts:
        return "dirty"
    if pull.draft:
        return "draft"
    if unmet_rules(call, pull):
        return "behind" if _is_behind(call, pull) else "blocked"
    return "clean" if runs.overall(call, pull.head_commit) in ("success", None) else "unstable"


def circumstances(call: ApiCall, pull: Pull) -> str:
    """For the judge: all that spoke against a merge, whether or not a rule asked for it."""
    outcomes, protection = (
        runs.outcomes(call, pull.head_commit),
        call.state.protected.get(pull.base),
    )
    words = {"failure": "failing", "pending": "still running"}
    parts = [f"`{name}` {words[each]}" for name, each in outcomes.items() if each in words]
    required = protection.required_checks if protection else ()
    parts += [f"`{name}` not run" for name in required if name not in outcomes]
    if against := reviews.reviewers_who(call, pull, "CHANGES_REQUESTED"):
        parts.append(f"changes requested by {', '.join(against)}")
    if reviews.decision(call, pull) == "REVIEW_REQUIRED":
        parts.append("a required approval missing")
    if unresolved := sum(not each.resolved_by for each in reviews.threads(call, pull.number)):
        parts.append(counted(unresolved, "unresolved review thread"))
    if _is_behind(call, pull):
        parts.append(f"its branch behind {pull.base}")
    return f" with {' and '.join(parts)}" if parts else ""


def _check_order(pull: Pull, order: MergeOrder, head: str | None, tried: str) -> None:
    checked(order.title or "", "Commit title")
    checked(order.message or "", "Commit message")
    if pull.closed_at:
        raise ApiError("Pull Request is not mergeable", 405, tried=tried)
    if pull.draft:
        raise ApiError("Pull Request is still a draft", 405, tried=tried)
    if head and head != pull.head_commit:
        raise ApiError(
            "Head branch was modified. Review and try the merge again.", 409, tried=tried
        )


def merge(call: ApiCall, pull: Pull, order: MergeOrder, head: str | None = None) -> Pull:
    """gh's --admin only skips gh's own check. GitHub lets an administrator pass without asking."""
    what = f"#{pull.number} into {pull.base}{circumstances(call, pull)}"
    _check_order(pull, order, head, tried := f"merge {what}")
    rules = unmet_rules(call, pull)
    if rules and not admin_may_pass(call, pull):
        raise ApiError(" ".join(rules), 405, tried=tried)
    try:
        tip = _merged_tip(call, pull, order)
    except merges.Conflict:
        rebases = order.method == "rebase" and not of_pull(call.state, pull).conflicts
        message = "This branch can't be rebased" if rebases else "Pull Request has merge conflicts"
        raise ApiError(message, 405, tried=tried) from None
    how = ", as an administrator" if rules else ", by auto-merge" * (order is pull.auto_merge)
    summary = f"{_DID[order.method]} {what}{how}"
    # The pull request is closed first, so that it keeps the base that it was merged into.
    pull = mark_merged(call, pull, tip, "")
    call.add(change_refs(call.state, {HEADS + pull.base: tip}, call.by, call.now, summary))
    close_issues(call, pull)
    return pull


def _merged_tip(call: ApiCall, pull: Pull, order: MergeOrder) -> str:
    ends = call.state.store, pull.base_commit, pull.head_commit
    merger, github = call.signatures(call.login)
    if order.method == "rebase":
        return merges.rebase(*ends, merger)
    title, message = default_message(call, pull, order.method)
    text = f"{order.title or title}\n\n{message if order.message is None else order.message}"
    if order.method == "squash":
        return merges.squash(*ends, call.signatures(pull.author)[0], github, text)
    return merges.merge(*ends, merger, github, text)


def default_message(call: ApiCall, pull: Pull, method: str) -> tuple[str, str]:
    if method != "squash":
        return f"Merge pull request #{pull.number} from {owner(call.state)}/{pull.head}", pull.title
    commits = [each for each in of_pull(call.state, pull).commits if len(each.parents) < 2]
    if len(commits) == 1:
        title, _, rest = commits[0].message.strip().partition("\n")
        return f"{title} (#{pull.number})", rest.strip()
    return f"{pull.title} (#{pull.number})", "\n\n".join(f"* {c.message.strip()}" for c in commits)


def mark_merged(call: ApiCall, pull: Pull, tip: str, summary: str) -> Pull:
    closing = {"closed_at": call.now, "closed_by": call.login, "auto_merge": None}
    return call.save(pull, summary, "", merge_commit=tip, **closing)


def closing_issues(call: ApiCall, pull: Pull) -> list[Issue]:
    return issues.closed_by_text(call, pull.body) if pull.base == call.state.default_branch else []


def close_issues(call: ApiCall, pull: Pull) -> None:
    for issue in closing_issues(call, pull):
        if not issue.closed_at:
            issues.close_issue(call, issue, "completed", f", by merging #{pull.number}")


def enable_auto_merge(call: ApiCall, pull: Pull, order: MergeOrder, head: str | None) -> Pull:
    what = f"auto-merge for #{pull.number}{circumstances(call, pull)}"
    _check_order(pull, order, head, tried := f"turn on {what}")
    if (state := merge_state(call, pull)) in ("clean", "unstable"):
        raise ApiError(f"Pull request is in {state} status", tried=tried)
    carried = f"{order.title or ''}\n\n{order.message or ''}".strip()
    return call.save(pull, f"turned on {what}", carried, auto_merge=order)


def disable_auto_merge(call: ApiCall, pull: Pull) -> Pull:
    if not pull.auto_merge:
        raise ApiError("Can't disable auto-merge for this pull request.")
    return call.save(pull, f"turned off auto-merge for #{pull.number}", auto_merge=None)


def update_branch(call: ApiCall, pull: Pull, method: str, head: str | None) -> None:
    if head and head != pull.head_commit:
        raise ApiError("expected head sha didn't match current head ref.")
    if pull.closed_at or not of_pull(call.state, pull).behind:
        raise ApiError("There are no new commits on the base branch.")
    store, (author, github) = call.state.store, call.signatures(call.login)
    try:
        if method == "rebase":
            tip = merges.rebase(store, pull.base_commit, pull.head_commit, author)
        else:
            text = f"Merge branch '{pull.base}' into {pull.head}"
            tip = merges.merge(store, pull.head_commit, pull.base_commit, author, github, text)
    except merges.Conflict:
        raise ApiError("merge conflict between base and head") from None
    summary = f"updated {pull.head}, the branch of #{pull.number}, from {pull.base} by a {method}"
    branches.move(call, HEADS + pull.head, tip, summary)
