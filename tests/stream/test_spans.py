import numpy as np

from streamqt.sampling import Spans
from streamqt.stream.engine.tables import Table, Usage


def stretches(seed):
    rng = np.random.default_rng(seed)
    return [(int(start), int(start + rng.integers(1, 9))) for start in rng.integers(0, 60, 25)]


def test_spans_behave_as_a_set():
    for seed in range(30):
        spans, plain = Spans(), set()
        for start, stop in stretches(seed):
            absent = [index for low, high in spans.absent(start, stop) for index in range(low, high)]
            assert absent == sorted(set(range(start, stop)) - plain)
            spans.add(start, stop)
            plain.update(range(start, stop))
            assert {index for index in range(70) if index in spans} == plain


def test_a_table_behaves_as_a_dict_and_gives_its_memory_back():
    for seed in range(30):
        table, plain = Table(usage := Usage()), {}
        for step, (start, stop) in enumerate(stretches(seed)):
            if step % 3:
                table.put(start, rows := 100 * step + np.arange(stop - start))
                plain.update(enumerate(rows, start))
            else:
                table.remove(start, stop)
                plain = {index: row for index, row in plain.items() if not start <= index < stop}
            found = {index: row for first, rows in table.find(5, 50) for index, row in enumerate(rows, first)}
            assert found == {index: row for index, row in plain.items() if 5 <= index < 50}
            assert table.rows == len(plain)
        table.clear()
        assert usage.nbytes == 0
