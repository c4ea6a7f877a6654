"""The work of `jaxes ask` and `jaxes tell`."""

import collections
from pathlib import Path
from typing import Any

from jaxes.cli import limits, parsing
from jaxes.cli.laboratory.campaign import Campaign, output_names
from jaxes.cli.laboratory.sheet import TRIAL, Sheet, heading_key
from jaxes.cli.watching.status import CAMPAIGN_SUFFIX, described, shown
from jaxes.storage import locks
from jaxes.support import checks

_USUAL: dict[str, Any] = {
    "value": "result",
    "limits": {},
    "x0": None,
    "target": None,
    "maximize": False,
    "noise": False,
    "seed": 0,
}
_FLAGS = {"parameters": "param", "limits": "constraint"}
_CHANGES = {
    "new": "new results",
    "corrected": "corrected",
    "skipped": "skipped",
    "added": "rows of your own added",
    "withdrawn": "rows of your own withdrawn",
}


def _state_of(sheet: Path) -> Path:
    if sheet.suffix.lower() in (CAMPAIGN_SUFFIX, ".xlsx", ".xls", ".ods") or sheet.is_dir():
        raise ValueError(f"{sheet} is not a CSV file; name one, such as {sheet.stem}.csv.")
    if not sheet.parent.is_dir():
        raise ValueError(f"the folder {sheet.parent} does not exist.")
    return sheet.with_suffix(CAMPAIGN_SUFFIX)


def _given_settings(given: dict[str, Any]) -> dict[str, Any]:
    read = {
        "parameters": parsing.parameters(given["param"] or []) or None,
        "limits": limits.read_limits(given["constraint"] or []) or None,
        **{name: given[name] or None for name in ("maximize", "noise")},
        **{name: given[name] for name in ("value", "x0", "target", "seed")},
    }
    return {name: value for name, value in read.items() if value is not None}


def _sheet(path: Path, settings: dict[str, Any]) -> Sheet:
    return Sheet(path, settings["parameters"], output_names(settings))


def _begun(path: Path, settings: dict[str, Any]) -> Campaign:
    if "parameters" not in settings:
        raise ValueError(
            f"{_state_of(path)} does not exist, so this begins a campaign; give each variable, as in "
            "--param celsius=20:120:step=0.5."
        )
    names = [TRIAL, *settings["parameters"], *output_names(settings)]
    for key, count in collections.Counter(map(heading_key, names)).items():
        if count > 1:
            raise ValueError(f"two columns would be called {key!r}; rename a variable or an output.")
    numbers = [row.trial or 0 for row in _sheet(path, settings).experiments({})]
    return Campaign.begun(settings, max(numbers, default=0) + 1)


def _resumed(state: Path, settings: dict[str, Any], max_evals: int | None) -> Campaign:
    campaign = Campaign.load(state, max_evals)
    for name in (name for name, value in settings.items() if value != campaign.settings[name]):
        raise ValueError(
            f"this campaign began with another --{_FLAGS.get(name, name)}; leave it out. Or delete {state}, "
            "and a new one begins from the rows of the spreadsheet."
        )
    return campaign


def _say_what_was_read(changes: collections.Counter[str], lacking: list[int], campaign: Campaign) -> None:
    counts = "; ".join(f"{text}: {changes[name]}" for name, text in _CHANGES.items() if changes[name])
    print(f"Read from the spreadsheet: {counts or 'nothing new'}.")
    if gone := [str(number) for number in lacking if campaign.trials[number].outputs]:
        print(f"Gone, but still counted: the results of {', '.join(gone)}. To withdraw one, write 'skip'.")


def ask(given: dict[str, Any]) -> None:
    path, count, settings = given["file"], checks.whole("--count", given["count"]), _given_settings(given)
    budget = given["max_evals"] and checks.whole("--max-evals", parsing.value(given["max_evals"]))
    with locks.held(state := _state_of(path)):
        if resumes := state.exists():
            campaign = _resumed(state, settings, budget)
        else:
            campaign = _begun(path, _USUAL | settings | {"max_evals": budget})
        if resumes and not path.exists():
            raise ValueError(f"there is no file {path}; put it back, or delete {state} to begin again.")
        changes, lacking = campaign.read(sheet := _sheet(path, campaign.settings))
        # Rows are lost where an open spreadsheet is saved over them, or where they could not be written.
        lost = {number: x for number, x in campaign.pending.items() if number in lacking}
        new = lost | campaign.ask(max(count - len(lost), 0))
        if not resumes:
            sheet.append({})
        campaign.save(state)
        if new:
            _sheet(path, campaign.settings).append(new)
    if resumes or changes:
        _say_what_was_read(changes, lacking, campaign)
    for number, x in new.items():
        print(f"{TRIAL} {number}:", ", ".join(f"{name} = {shown(value)}" for name, value in x.items()))
    if new:
        print(f"Fill in {', '.join(output_names(campaign.settings))} in {path}, and run: jaxes tell {path}")
    if len(new) < count:
        stop = campaign.optimizer.result.stop
        waits = "until the pending results are in, or --max-evals is raised"
        print(f"No more experiments {waits if stop in ('running', 'max_evals') else f'are needed ({stop})'}.")


def tell(given: dict[str, Any]) -> None:
    with locks.held(state := _state_of(path := given["file"])):
        for file in (file for file in (path, state) if not file.is_file()):
            raise ValueError(f"there is no file {file}; a campaign begins with jaxes ask.")
        campaign = Campaign.load(state)
        changes, lacking = campaign.read(_sheet(path, campaign.settings))
        if changes:
            campaign.save(state)
    _say_what_was_read(changes, lacking, campaign)
    print(f"\n{described(campaign.account())}")
