"""Prints seeded sample replies as JSON, each with the value that an outside reader finds in it."""

import csv
import html
import io
import itertools
import json
import random
import sys
from collections.abc import Callable, Iterator

import feedparser

Case = dict[str, object]

NAMES = ["id", "Name", "Größe", "price (€)", "first name", "e-mail", "note", "2024", 'size "in"']
CELLS = ["", "0", "007", "-1.50", "1,5", "1e3", "NaN", "Köln", "a b", " a ", "a, b", "a;b", "a\tb", "a|b"]
CELLS += ['5" disk', '"quoted"', "two\nlines", "two\r\nlines", "# hash", "=SUM(A1)", "back\\slash", "it's"]

TITLES = ["Plain", "Café", "Caf&eacute;", "Caf&#233; &#xE9;", "A &amp; B", "A & B", "AT&T", "R&D; more"]
TITLES += ["it&rsquo;s &hellip; &euro;5", "it&#146;s &#150;", "a&nbsp;b", "1 &lt; 2", "1 < 2", "2 > 1"]
TITLES += ["<![CDATA[A & B]]>", "\n  Spaced\n", "a<!-- note -->b", "say &quot;hi&quot;", "&#128512;"]
LINKS = ["http://x.test/a", "http://x.test/?a=1&amp;b=2", "http://x.test/?a=1&b=2"]

RSS_POST = "<item><title>{0}</title><link>{1}</link><description>{2}</description></item>"
ATOM_POST = '<entry><title>{0}</title><link href="{1}"/><summary>{2}</summary></entry>'
RDF_NAMES = 'xmlns="http://purl.org/rss/1.0/" xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"'
DIALECTS = [
    ('<rss version="2.0"><channel><title>News</title>{}</channel></rss>', RSS_POST),
    (f"<rdf:RDF {RDF_NAMES}><channel><title>News</title></channel>{{}}</rdf:RDF>", RSS_POST),
    ('<feed xmlns="http://www.w3.org/2005/Atom"><title>News</title>{}</feed>', ATOM_POST),
]
DECLARATION = '<?xml version="1.0" encoding="{}"?>\n'
FLAWS: list[Callable[[str], bytes]] = [
    lambda feed: (DECLARATION.format("utf-8") + feed).encode(),
    lambda feed: ("\r\n\r\n" + DECLARATION.format("utf-8") + feed).encode(),
    lambda feed: (DECLARATION.format("utf-8") + feed).encode("utf-8-sig"),
    lambda feed: (DECLARATION.format("utf-16") + feed).encode("utf-16"),
    lambda feed: (DECLARATION.format("iso-8859-1") + feed).encode("latin-1"),
    lambda feed: (DECLARATION.format("utf-8") + feed).encode("cp1252"),
    lambda feed: (
        '<!DOCTYPE rss PUBLIC "-//Netscape Communications//DTD RSS 0.91//EN" "">\n' + feed
    ).encode(),
    lambda feed: ("<br />\n<b>Notice</b>: Undefined index<br />\n" + feed).encode(),
    lambda feed: (feed + "\n<!-- cached --><script>track()</script>").encode(),
    lambda feed: feed.replace("Words", "<p>One<br>two <img src=a.png>").encode(),
    lambda feed: feed.replace("Words", "form\x0cfeed\x0b").encode(),
    lambda feed: feed.replace("</title>", "</title></b>").encode(),
    lambda feed: feed.replace("</title>", "</title><media:thumbnail url=a.png>").encode(),
    lambda feed: feed.replace('"/>', '">').replace("</title>", "</TITLE>").encode(),
]


def case(label: str, body: bytes, expected: object, charset: str | None = None) -> Case:
    return {"label": label, "body": list(body), "charset": charset, "expected": expected}


def tables(draw: random.Random) -> Iterator[Case]:
    """Tables as Python and spreadsheets save them. Only Python is told the separator."""
    encodings = ["utf-8", "utf-8-sig", "utf-16", "cp1252"]
    for separator, line_end, quotes_all, encoding, _ in itertools.product(
        ",;\t", ["\r\n", "\n"], [False, True], encodings, range(6)
    ):
        names = draw.sample(NAMES, draw.randint(2, 6))
        rows = [[draw.choice(CELLS) for _ in names] for _ in range(draw.choice([0, 1, 2, 5, 150]))]
        text = io.StringIO(newline="")
        dialect = csv.unix_dialect if quotes_all else csv.excel
        writer = csv.writer(text, dialect, delimiter=separator, lineterminator=line_end)
        writer.writerows([names, *filter(any, rows)])
        text.seek(0)
        expected = list(csv.DictReader(text, delimiter=separator))
        charset = encoding if encoding == "cp1252" else None
        yield case("text/csv", text.getvalue().encode(encoding), expected, charset)


def as_shown(title: str) -> str:
    """feedparser hands on some titles as HTML, and adds a semicolon to what it takes for an entity."""
    return html.unescape(title).replace("AT&T;", "AT&T")


def feeds(draw: random.Random) -> Iterator[Case]:
    for (frame, post), flaw, count in itertools.product(DIALECTS, FLAWS, [1, 3, len(TITLES)]):
        posts = [post.format(title, draw.choice(LINKS), "Words") for title in draw.sample(TITLES, count)]
        body = flaw(frame.format("\n".join(posts)))
        entries = feedparser.parse(io.BytesIO(body), sanitize_html=False).entries
        assert len(entries) == count
        expected = [{"title": as_shown(entry.title), "link": entry.link} for entry in entries]
        yield case("application/xml", body, expected)


if __name__ == "__main__":
    make = {"tables": tables, "feeds": feeds}[sys.argv[1]]
    json.dump(list(make(random.Random(7370))), sys.stdout)
