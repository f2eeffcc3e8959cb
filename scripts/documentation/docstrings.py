"""A Griffe extension that makes the site show each docstring as `help` does."""

import re

import griffe


class AsInHelp(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.name == "__init__":
            obj.docstring = None  # the class's own docstring lists the arguments
        elif obj.docstring:
            # reStructuredText's "::" announces an indented block. Markdown needs only the indent.
            text = re.sub(r"::$", ":", obj.docstring.value, flags=re.MULTILINE)
            # Griffe looks for doctests only under the plural heading.
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", text, flags=re.MULTILINE)

    def on_class(self, *, cls, **_):
        """Give a method without a docstring that of the method which it overrides."""
        for name, member in cls.members.items():
            if member.is_alias or member.docstring or name.startswith("_"):
                continue
            inherited = (base.members[name].docstring for base in cls.mro() if name in base.members)
            member.docstring = next(filter(None, inherited), None)
