import megastation
from megastation.scheduler import AtOnce


class LeastLoaded(megastation.Policy):
    launching = AtOnce()

    def admit(self, frame, board):
        wait = min(device.backlog for device in board.devices)
        return not frame.realtime or board.now + 2 * wait < frame.deadline

    def place(self, instruction, board):
        return megastation.Placement(min(board.devices, key=lambda d: d.backlog), "frame")
