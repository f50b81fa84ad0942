"""A help desk's collection, with the indexes that its application would have, and what its users would search for.

Titles are lines of the standard library. Bodies are lines of Sherlock Holmes and places are the world's cities when
those are at hand, and come from the standard library when they are not. The other fields are generated from a seed.
"""

import datetime
import itertools
import random
import re
from collections import Counter
from dataclasses import dataclass

import datasets
from bson import DBRef, ObjectId
from measure import fill_with
from pymongo import IndexModel

IGNORING_CASE = {"locale": "en", "strength": 2}
INDEXES = [
    IndexModel("slug", unique=True),
    IndexModel("author.email", collation=IGNORING_CASE),
    IndexModel([("tenant", 1), ("createdAt", -1)]),
    *map(IndexModel, ("createdAt", "active", "readers", "lastSeen", "project")),
]
FIELDS = [
    *("title", "body", "slug", "author.name", "author.email", "city", "country", "status", "priority", "votes"),
    *("tags", "tenant", "project", "readers", "active", "assignee", "owner.$id", "reference"),
    *("createdAt", "updatedAt", "lastSeen", "deletedAt"),
]
STATUSES = {"closed": 50, "open": 20, "resolved": 15, "pending": 10, "escalated": 4, "spam": 1}
TENANTS, TEAMS, AGENTS = 40, 30, 300
_TICKETS_OF_A_USER = 25
_TICKETS_OF_A_PROJECT = 50
_START = datetime.datetime(2021, 1, 1, tzinfo=datetime.UTC)
_SPAN = datetime.timedelta(days=4 * 365)
_WORD = re.compile(r"[A-Za-z][a-z]{3,11}")


def created_at(fraction):
    return _START + fraction * _SPAN


def object_id(moment, number):
    return ObjectId(int(moment.timestamp()).to_bytes(4) + number.to_bytes(8))


def user_id(number):
    return object_id(_START, number * 2_654_435_761 % 2**32)


@dataclass
class Vocabulary:
    """Values that occur in the collection."""

    rare: list[str]  # In a few dozen titles at most.
    common: list[str]  # The commonest in titles.
    everyday: list[str]  # The commonest in bodies.
    phrases: list[list[str]]  # Two words of one title.
    tags: list[str]
    samples: list[dict]


class Tickets:
    def __init__(self, count):
        corpora, rng = datasets.real_text(), random.Random(0)
        lines = [line.strip() for line in corpora["standard library"]]
        self.count, self.titles = count, list(itertools.islice(itertools.cycle(lines), count))
        self.prose = corpora.get("Sherlock Holmes", lines)
        self.words = Counter(word.lower() for title in self.titles for word in _WORD.findall(title))
        self.tags = [word for word, _ in self.words.most_common(400)[200:]]
        names = sorted(word.title() for word in self.words)
        self.places = datasets.cities() or [(name, rng.choice(names[:200])) for name in names]
        people = ((rng.choice(names), rng.choice(names)) for _ in range(count // _TICKETS_OF_A_USER + 1))
        self.users = [
            {"name": f"{first} {last}", "email": f"{first}.{last}{number % 100}@example.test".lower()}
            for number, (first, last) in enumerate(people)
        ]

    def load(self, collection):
        fill_with(collection, map(self.document, range(self.count)))
        collection.create_indexes(INDEXES)
        collection.database.client.admin.command("fsync")

    def document(self, number):
        rng, title = random.Random(number), self.titles[number % self.count]
        created, user = created_at((number + rng.random()) / self.count), rng.randrange(len(self.users))
        updated = created + datetime.timedelta(days=rng.expovariate(1 / 60))
        city, country = rng.choice(self.places)
        ticket = {
            "_id": object_id(created, number),
            "title": title,
            "body": " ".join(rng.choices(self.prose, k=3)),
            "slug": "-".join([*_WORD.findall(title)[:3], f"{number:x}"]).lower(),
            "author": self.users[user],
            "owner": DBRef("users", user_id(user)),
            "city": city,
            "country": country,
            "status": rng.choices(list(STATUSES), STATUSES.values())[0],
            "priority": rng.randint(1, 5),
            "votes": int(rng.paretovariate(0.8)) - 1,
            "tags": list(dict.fromkeys(self.tags[_skewed(rng, len(self.tags))] for _ in range(rng.randrange(6)))),
            "tenant": _skewed(rng, TENANTS),
            "project": rng.randrange(self.count // _TICKETS_OF_A_PROJECT + 1),
            "readers": [f"user:{user}", *(f"team:{team}" for team in rng.sample(range(TEAMS), 2))],
            "createdAt": created,
            "updatedAt": updated,
            "history": [{"at": updated, "by": user_id(rng.randrange(AGENTS))} for _ in range(rng.randrange(3))],
        }
        # Fields that came later in the application's life: each has a value, is null or is missing.
        for field, value, weights in (
            ("active", rng.random() < 0.97, (95, 1, 4)),
            ("assignee", user_id(rng.randrange(AGENTS)), (80, 12, 8)),
            ("reference", rng.randrange(10**6) if rng.random() < 0.03 else f"REF-{rng.randrange(10**6)}", (60, 5, 35)),
            ("lastSeen", updated, (90, 0, 10)),
            ("deletedAt", updated, (3, 40, 57)),
        ):
            ticket |= rng.choices(({field: value}, {field: None}, {}), weights)[0]
        return ticket

    def vocabulary(self):
        rng = random.Random(0)
        samples = [self.document(number) for number in rng.sample(range(self.count), min(self.count, 2000))]
        in_bodies = Counter(word.lower() for sample in samples for word in _WORD.findall(sample["body"]))
        in_titles = (sorted({word.lower() for word in _WORD.findall(sample["title"])}) for sample in samples)
        return Vocabulary(
            rare=sorted(word for word, uses in self.words.items() if 3 <= uses <= 40 and len(word) >= 6),
            common=[word for word, _ in self.words.most_common(60)],
            everyday=[word for word, _ in in_bodies.most_common(12)],
            phrases=[rng.sample(words, 2) for words in in_titles if len(words) >= 2],
            tags=self.tags[:30],
            samples=samples,
        )


def _skewed(rng, count):
    """A number below ``count``. Low numbers are the most frequent."""
    return int(count * rng.random() ** 2.5)
