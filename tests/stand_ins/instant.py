"""A driver whose calls for a frame return at once, with the work taken as done."""

from megastation.native import Table, address, native
from megastation.native.records import Single

PATCH = "from tests.stand_ins import instant; instant.install()"


def succeed(first: int) -> int:
    return 0


def launch_graph(flag: Table[int]) -> int:
    flag[0] = 1
    return 0


def write_value(stream: int, flag: Table[int]) -> int:
    flag[0] = 1
    return 0


def elapsed_time(milliseconds: Table[Single]) -> int:
    milliseconds[0] = 0.005
    return 0


def install():
    """In a worker, once the ordinary stand-in has set it up. A graph becomes its flag's address."""
    from megastation.devices.cuda import engine, resources

    engine.SPIN = 0.0  # so that its CPU time is work and wakes, not polling
    set_up = resources.WorkerResources.__init__

    def set_up_and_swap(gpu, *arguments):
        set_up(gpu, *arguments)
        own = gpu.engine
        special = {
            "cuGraphLaunch": launch_graph,
            "cuStreamWriteValue32": write_value,
            "cuEventElapsedTime": elapsed_time,
        }
        for name, _ in own.api._fields_:
            setattr(own.api, name, address(native(special.get(name, succeed))))
        own.gpu_flags, unread = address(own.flags), address(own.marks)
        for index in range(2 * gpu.tables.shape.rows):
            graph = own.graphs[index]
            graph.whole, graph.bare = own.gpu_flags + 8 * (index // 2), graph.bare and unread
        frames, slots = gpu.tables.shared.frames, enumerate(gpu.slots)
        starts = [frames[n].first + span.start for n, slot in slots for span in slot.layout.batches]
        for index, row in enumerate(starts):
            graph = own.batch_graphs[index]
            graph.whole, graph.bare = own.gpu_flags + 8 * row, graph.bare and unread

    resources.WorkerResources.__init__ = set_up_and_swap
