"""Reading HTML back, as a browser would."""

from html.parser import HTMLParser

from tests.examples import random_model

MARKUP = ("<script>alert(1)</script>", '"><img src=x>', "a & b $x$", "</table><!--")


class Parsed(HTMLParser):
    """The elements with their attributes, the visible text, and the cells of every table row."""

    def __init__(self, html):
        super().__init__()
        self.elements, self.text, self.rows, self._open = [], "", [], []
        self.feed(html)
        assert not self._open

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        if tag not in ("img", "meta"):
            self._open.append(tag)
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        assert self._open.pop() == tag

    def handle_data(self, text):
        if "style" not in self._open:
            self.text += text
        if {"td", "th"} & set(self._open):
            self.rows[-1][-1] += text

    @property
    def pictures(self):
        return [attributes for tag, attributes in self.elements if tag == "img"]

    def assert_inert(self):
        """Nothing in it runs, or loads anything."""
        for tag, attributes in self.elements:
            assert tag not in ("script", "link", "a", "iframe", "object")
            assert not any(name.startswith("on") for name in attributes)
            assert attributes.get("src", "data:image/png").startswith("data:image/png")


def model_named_in_markup():
    return random_model(1, kernel="white", separation=2).replace(
        states=MARKUP, adverse=MARKUP[-1], streams=MARKUP[:2], time_unit=MARKUP[0]
    )
