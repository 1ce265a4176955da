"""SGLang's executor of one state, mended so that a failure ends the problem.

In SGLang, an error in a state's thread becomes a warning, and the state's next use hangs. Its
interpreter has no hook for that, so this subclass takes its class's place. States on other
backends still get SGLang's own.
"""

import threading
from typing import Any

from sglang.lang import interpreter
from sglang.lang.interpreter import StreamExecutor
from sglang.lang.ir import SglExpr, SglImage, SglSelect, SglVideo

from cpt_sgl.backend.backend import Backend
from cpt_sgl.errors import CptError, starting_a_thread


class Executor(StreamExecutor):  # type: ignore[misc]
    backend: Backend
    error_: BaseException | None
    # Whether its thread waits for more work.
    _is_open = False

    def __new__(cls, backend: object, *arguments: Any, **options: Any) -> Any:
        if isinstance(backend, Backend):
            return super().__new__(cls)
        return StreamExecutor(backend, *arguments, **options)

    def __init__(
        self,
        backend: Backend,
        arguments: object,
        default_sampling_para: object,
        chat_template: object,
        stream: bool,
        num_api_spec_tokens: int | None = None,
        use_thread: bool = True,
    ) -> None:
        if stream or num_api_spec_tokens is not None:
            raise CptError("this backend supports neither stream nor num_api_spec_tokens")
        use_thread = use_thread and backend.has_threads
        with starting_a_thread():
            super().__init__(
                backend, arguments, default_sampling_para, chat_template, False, None, use_thread
            )
        self._is_open = use_thread
        backend.begin_program(self)

    def submit(self, expr: object) -> None:
        self._raise_any_error()
        if not isinstance(expr, str | SglExpr):
            raise CptError(f"a state takes text or an SGLang expression, not {type(expr).__name__}")
        if self.use_thread and not self._is_open:
            raise CptError("this state has ended with its program or a join: fork it to go on")
        super().submit(expr)
        self._raise_any_error()

    def fork(self, size: int = 1, position_ids_offset: object = None) -> Any:
        if position_ids_offset is not None:
            raise CptError("fork: this backend does not support position_ids_offset")
        # SGLang skips the warm-up of the shared prefix if its text is still in the queue.
        self.sync()
        forks = super().fork(size)
        self.backend.fork_program(self, forks)
        return forks

    def sync(self) -> None:
        super().sync()
        self._raise_any_error()

    def error(self) -> BaseException | None:
        super().sync()
        return self.error_

    def get_var(self, name: str) -> Any:
        self._wait_for(name)
        return super().get_var(name)

    def get_meta_info(self, name: str, timeout: float | None = None) -> Any:
        info = super().get_meta_info(name, timeout)
        self._raise_any_error()
        return info

    def end(self) -> None:
        """Lets its thread end after the queued work.

        Finalisers call this from any thread, so it takes no lock that the caller may hold.
        """
        is_its_own_thread = threading.current_thread() is getattr(self, "worker", None)
        if self._is_open and not is_its_own_thread:
            self._is_open = False
            self.queue.put(None)

    def _thread_worker_func(self) -> None:
        super()._thread_worker_func()
        self.backend.end_program(self)

    def _execute(self, expr: object) -> None:
        if self.error_ is None:
            try:
                if isinstance(expr, SglSelect):
                    raise CptError("this backend does not support choices: give a regex instead")
                if isinstance(expr, SglImage | SglVideo):
                    raise CptError("this backend supports neither images nor videos")
                super()._execute(expr)
            except BaseException as error:
                self.error_ = error
                self.backend.session.cancel(error)
        if self.error_ is not None:
            for event in list(self.variable_event.values()):
                event.set()

    def _execute_fill(self, value: str, prefix: bool = False) -> None:
        is_a_message = self.cur_role in ("system", "user") and not prefix
        super()._execute_fill(self.backend.as_text(value) if is_a_message else value, prefix)

    def _wait_for(self, name: str) -> None:
        if name in self.variable_event:
            self.variable_event[name].wait()
        self._raise_any_error()

    def _raise_any_error(self) -> None:
        if self.error_ is not None:
            # This state may only have been cancelled, by another state's failure.
            raise self.backend.session.failure or self.error_


def install() -> None:
    interpreter.StreamExecutor = Executor
