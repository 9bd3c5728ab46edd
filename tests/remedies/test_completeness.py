"""Every message that offers a remedy is claimed by a test here. scan.py has the rule."""

import re

import pytest

from tests.remedies import scan

# Remedies that no test can follow, each with its reason.
EXEMPT = {
    "run: pip install": "It installs a package.",
    "Upgrade diisjax.": "It needs a version that does not exist yet.",
    "Install one for that script": "It installs a font.",
}


@pytest.fixture(scope="module")
def offers():
    return {text: path for text, path in scan.messages().items() if scan.offers(text)}


@pytest.fixture(scope="module")
def claimed(offers):
    def fitting(fragment):
        search = re.compile(scan.pattern(fragment), re.DOTALL).search
        return [fragment] if fragment in offers else list(filter(search, offers))

    return {fragment: fitting(fragment) for fragment in scan.claims() | set(EXEMPT)}


def test_every_remedy_is_tried(offers, claimed):
    tried = {text for texts in claimed.values() for text in texts}
    untried = [f"{path}: {text}" for text, path in offers.items() if text not in tried]
    assert not untried, "No test in tests/remedies tries:\n" + "\n".join(untried)


def test_every_claim_fits_one_message(claimed):
    unclear = [
        f"{fragment!r} fits {texts}" for fragment, texts in claimed.items() if len(texts) != 1
    ]
    assert not unclear, "\n".join(unclear)


def test_every_claim_holds_the_words_of_the_remedy():
    assert [fragment for fragment in scan.claims() if not scan.has_remedy_words(fragment)] == []


@pytest.mark.parametrize(
    ("text", "is_offer"),
    [
        ("The trend has no term. Write ~ 1 for an intercept alone.", True),
        ("If it is a code, set it to NaN.", True),
        ("A code for a missing value needs missing= (--missing).", True),
        ("n must be positive, not {}.", False),
        ("it is empty: there is no data to fit.", False),
    ],
)
def test_the_rule_tells_a_remedy_from_a_requirement(text, is_offer):
    assert scan.offers(text) is is_offer
