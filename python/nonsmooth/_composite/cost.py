from .graph import CannotHold


class TooCostly(CannotHold):
    calls = 0


class Budget:
    def __init__(self, a: bool) -> None:
        pass

    def charge(self, subproblem: object, problem: object) -> None:
        pass
