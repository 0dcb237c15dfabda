"""Prometheus metrics. They are totals, and name no job, data set, worker, study or network."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from orthofit.common.mailbox import StudyState
from orthofit.common.networks import QuestionState
from orthofit.common.states import WorkerState

from .networks.relay import Relay
from .scheduling.job import Outcome
from .scheduling.scheduler import Scheduler
from .storage.objects import ObjectStore
from .storage.store import Store
from .studies.mailbox import Mailbox


class Metrics(Collector):
    """Reads the counts from the scheduler, the store, the mailbox and the relay each time that Prometheus asks."""

    def __init__(
        self, scheduler: Scheduler, store: Store, mailbox: Mailbox, relay: Relay, objects: ObjectStore
    ) -> None:
        self._scheduler, self._store, self._bucket = scheduler, store, objects.bucket
        self._mailbox, self._relay = mailbox, relay
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self.round_seconds = Histogram(
            "orthofit_round_seconds",
            "Time from a round's opening to its close.",
            buckets=[0.001 * 3**power for power in range(12)],
            registry=self._registry,
        )

    def collect(self) -> Iterator[Metric]:
        scheduler = self._scheduler
        yield CounterMetricFamily("orthofit_rounds", "Rounds closed.", scheduler.rounds)
        yield CounterMetricFamily("orthofit_backups", "Late blocks leased to another worker.", scheduler.backups)
        answers = CounterMetricFamily("orthofit_answers", "Answers received.", labels=["outcome"])
        for outcome in get_args(Outcome):
            answers.add_metric([outcome], scheduler.answers[outcome])
        yield answers
        states = Counter(worker.state for worker in scheduler.workers.values())
        workers = GaugeMetricFamily("orthofit_workers", "Workers known.", labels=["state"])
        for state in get_args(WorkerState):
            workers.add_metric([state], states[state])
        yield workers
        yield GaugeMetricFamily("orthofit_running_jobs", "Jobs running.", len(scheduler.jobs))
        yield GaugeMetricFamily("orthofit_stored_bytes", "Bytes of blocks.", self._store.bytes_stored())
        if self._bucket:
            meaning = "Bytes of blocks that the master itself has moved to or from the object store."
            moved = CounterMetricFamily("orthofit_store_bytes", meaning, labels=["direction"])
            moved.add_metric(["read"], self._bucket.bytes_read)
            moved.add_metric(["written"], self._bucket.bytes_written)
            yield moved
        yield from self._collect_studies()
        yield from self._collect_networks()

    def _collect_studies(self) -> Iterator[Metric]:
        studies = self._mailbox.studies()
        states = Counter(study.state for study in studies)
        by_state = GaugeMetricFamily("orthofit_studies", "Studies stored.", labels=["state"])
        for state in get_args(StudyState):
            by_state.add_metric([state], states[state])
        yield by_state
        messages = sum(seat.posted for study in studies for seat in study.seats.values())
        yield GaugeMetricFamily("orthofit_study_messages", "Messages stored.", messages)
        yield GaugeMetricFamily("orthofit_study_bytes", "Bytes of messages.", sum(study.size for study in studies))
        awaited = sum(len(study.waiting_for) for study in studies)
        yield GaugeMetricFamily("orthofit_awaited_seats", "Seats that open studies wait for.", awaited)
        yield GaugeMetricFamily("orthofit_study_polls", "Seats' polls held open.", self._mailbox.open_polls())

    def _collect_networks(self) -> Iterator[Metric]:
        networks, now = self._relay.networks(), time.time()
        yield GaugeMetricFamily("orthofit_networks", "Networks stored.", len(networks))
        online = [presence.is_online(now) for live in networks for presence in live.presences.values()]
        yield GaugeMetricFamily("orthofit_members", "Members of networks, joined or not.", len(online))
        yield GaugeMetricFamily("orthofit_members_online", "Members with an open or a recent request.", sum(online))
        states = Counter(live.network.state(each) for live in networks for each in live.network.questions.values())
        by_state = GaugeMetricFamily("orthofit_questions", "Questions kept.", labels=["state"])
        for state in get_args(QuestionState):
            by_state.add_metric([state], states[state])
        yield by_state
        meaning = "Bytes of networks' keys, questions and answers, and of their studies' messages."
        yield GaugeMetricFamily("orthofit_network_bytes", meaning, self._relay.bytes_kept())

    def render(self) -> bytes:
        return generate_latest(self._registry)
