"""The manual: every example prints what its page shows, and its lists are complete."""

import re

import pytest
from examples import BLOCK, PAGES, ROOT, failures

import emdx
from emdx.inference.measures import MEASURES
from emdx.results.presentation.pictures import KINDS

DOCS = ROOT / "docs"
DRAWN_ELSEWHERE = {"app.png", "problem.png", "report.png", "trust.png"}


def text_of(page):
    return (DOCS / page).read_text(encoding="utf-8")


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text_of(page))], ids=name_of)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reports = list(failures(page))
    assert not reports, "\n".join(reports)


@pytest.mark.parametrize("block", ["pycon\n>>> 1 + 1\n3\n", "console\n$ echo 2\n3\n", "console\n$ false\n"])
def test_an_example_that_is_wrong_is_reported(block, tmp_path):
    (tmp_path / "page.md").write_text(f"```{block}```\n")
    assert len(list(failures(tmp_path / "page.md"))) == 1


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "benchmarks/README.md"], ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_picture_is_shown_and_is_drawn_by_an_example():
    manual = "".join(map(text_of, PAGES))
    pictures = {path.name for path in (DOCS / "pictures").iterdir()}
    assert pictures == set(re.findall(r"pictures/([\w-]+\.png)", manual))
    assert pictures - DRAWN_ELSEWHERE == set(re.findall(r'savefig\("([\w-]+\.png)"', manual))


def test_the_gallery_has_every_kind_of_plot():
    assert set(re.findall(r'\.plot\("(\w+)"', text_of("gallery.md"))) >= {*KINDS, "covariate"}


def test_the_reference_has_every_public_name_and_measure():
    assert set(" ".join(re.findall(r"generated: api (.*) -->", text_of("reference/api.md"))).split()) == {*emdx.__all__}
    assert set(re.findall(r"`(\w+)`", text_of("reference/measures.md"))) >= set(MEASURES)


def test_all_that_needs_one_process_is_listed():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "emdx").rglob("*.py"))
    refused = set(re.findall(r'require_one\("(.*?)"\)', source))
    listed = text_of("guides/large-cohorts.md").replace('"', "'")
    assert len(refused) > 5
    assert {name for name in refused if f"`{name}`" not in listed} == set()


def test_the_citation_is_of_this_version():
    assert f"\nversion: {emdx.__version__}\n" in text_of("../CITATION.cff")
