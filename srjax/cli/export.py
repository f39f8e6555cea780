"""``srjax export``."""

import warnings
from argparse import Namespace
from pathlib import Path

from srjax.cli.output import as_json, deliver
from srjax.cli.results import Job
from srjax.dynamics.loading import load_model
from srjax.model.export import is_identifier, languages, module_of


def run(args: Namespace) -> None:
    language = args.language or args.named_language or _language_of(Path(args.output or "").suffix.lower())
    name, job = args.name, Job(["export", language.lower()], [args.model], args.force)
    if args.output is not None:
        job.check(args.output)
        if getattr(module_of(language), "NAMED_AFTER_FILE", False):
            name = _name_for_file(Path(args.output), name, language)
    source = load_model(args.model).export(language, name=name, digits=args.digits)
    deliver(as_json({"language": language, "source": source}) if args.json else source, args.output, job)


def _language_of(extension: str) -> str:
    for language in languages():
        if extension in getattr(module_of(language), "EXTENSIONS", ()):
            return language
    raise ValueError(f"Name a language: {', '.join(languages())}.")


def _name_for_file(file: Path, name: str | None, language: str) -> str | None:
    rule = f"{language.upper()} calls a function by the name of its file"
    if name is None and is_identifier(file.stem):
        return file.stem
    if name is None:
        warnings.warn(
            f"{rule}, and {file.stem!r} cannot be such a name, so the function keeps its default one. Choose "
            f"a file name of letters, digits and underscores, such as my_model{file.suffix}.",
            stacklevel=1,
        )
    elif name != file.stem:
        warnings.warn(f"{rule}. To call {name}, rename {file.name} to {name}{file.suffix}.", stacklevel=1)
    return name
