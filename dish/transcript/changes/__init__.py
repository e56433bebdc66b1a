"""Tells changes to files in words, within a budget that is spent by importance. No I/O.

paths     how a path is spelled, and what its place says about it
units     cuts a file into pieces that a formatter leaves the same
hunks     what differs between two versions of a file, and which of that changes meaning
entries   one change, with its remarks and its hunks
listing   the lines that name changes, singly or by folder
diffs     which hunks fit, and the marks for those that do not
account   the texts: of one step, and of a whole branch
objects   reads a git repository from recorded files
git       what has happened to a repository

**The rule.** In what `BranchChanges.text` returns, every path that its authors changed is either
named, or lies inside a folder that is named with a count. That holds at any budget. A summary keeps
the rule too, except for caches and git's own files. A line that names begins in the first column,
and has one of two forms:

    VERB PATH                       changed tests/test_tax.py (mode 644 to 777)
    VERB COUNT paths in FOLDER      wrote 30,000 paths in node_modules/

- VERB is one word in lower case. COUNT has only digits and commas, and after 1 the word is `path`.
  Remarks may follow, after a space and in round brackets.
- A path inside the working folder is relative to it, and any other is absolute.
- A folder ends with `/`, also where it is a PATH. The working folder is `./`. A FOLDER stands for
  itself and for all below it, at any depth.
- A path or folder that fully matches `[\\w.@+/-]+` stands bare. Any other is written as Python's
  `repr` writes it, with `\\udcXX` for a byte that is not UTF-8.

No other line begins with a lower-case letter. Each line of a file's content begins with `+`, `-`
or a space, and its control characters are spelled out. So no name or content can forge a line.
"""

from dish.transcript.changes.account import BranchChanges, not_restored, summary
from dish.transcript.changes.diffs import file_diffs

__all__ = ["BranchChanges", "file_diffs", "not_restored", "summary"]
