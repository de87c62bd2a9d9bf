import pytest

from palmrun.runner import reporting


@pytest.fixture
def written_reports(monkeypatch):
    """The content of each report that the command line writes in this process."""
    contents = []
    write_report = reporting.write_report

    def spy(*arguments, **keywords):
        contents.append(write_report(*arguments, **keywords))
        return contents[-1]

    monkeypatch.setattr(reporting, "write_report", spy)
    return contents
