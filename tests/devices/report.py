"""The report of `make check-gpu`. It is written line by line, so a crash leaves what came first."""

from pathlib import Path

from tests.devices.running import ROOT


class Report:
    def __init__(self, path, device):
        self.path, self.outcomes = path, []
        path.write_text("")
        self.add(f"# GPU report, with --device {device}\n")

    def add(self, text):
        print(text, end="", flush=True)
        for folder, short in ((ROOT, "."), (Path.home(), "~")):
            text = text.replace(f"{folder}/", f"{short}/")
        with self.path.open("a", encoding="utf-8") as file:
            file.write(text)

    def begin(self, title):
        self.title = title
        self.add(f"\n## {title}\n\n````text\n")

    def end(self, outcome):
        self.outcomes.append(f"- {self.title}: {outcome}\n")
        self.add(f"\n````\n\nThis step {outcome}.\n")

    def finish(self, verdict):
        self.add(f"\n## Summary\n\n{''.join(self.outcomes)}\n{verdict}\n")
