"""numba's compiler, arranged so that each line of a kernel is optimised once.

By itself numba optimises a function three times and makes its machine code, and then does all that again within each
function that calls it. Here a subroutine is only translated to LLVM's language. The kernel that Python calls gathers
all its subroutines, and is optimised as a whole.

This builds on private parts of numba, which is why pyproject.toml bounds its version from above.
"""

# ruff: noqa: SLF001

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType
from typing import Any

from llvmlite import binding as llvm
from numba.core import config, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Kernel(JITCodeLibrary):
    """The code of a function that Python calls."""

    _linking_libraries: list[Any]

    def finalize(self) -> None:
        self._gather_subroutines()
        super().finalize()

    def _gather_subroutines(self) -> None:
        """Link in each one that it calls, directly or not, and leave the other libraries for numba to link."""
        callees = dict.fromkeys(self._linking_libraries)
        waiting = list(callees)
        names = []
        while waiting:
            callee = waiting.pop()
            if isinstance(callee, _Subroutine):
                self._final_module.link_in(callee._final_module, preserve=True)
                names += callee.defined
                waiting += [other for other in dict.fromkeys(callee._linking_libraries) if other not in callees]
                callees |= dict.fromkeys(callee._linking_libraries)
        for name in names:  # so that LLVM may change how they are called, and drop those that it has inlined
            self._final_module.get_function(name).linkage = "internal"
        self._linking_libraries = [callee for callee in callees if not isinstance(callee, _Subroutine)]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=int(config.OPT))
        options.loop_vectorization = bool(config.LOOP_VECTORIZE)
        options.slp_vectorization = bool(config.SLP_VECTORIZE)
        passes = llvm.create_pass_builder(self._codegen._tm, options)
        passes.getModulePassManager().run(self._final_module, passes)


class _Subroutine(_Kernel):
    """The code of a function that only compiled code calls. It never becomes machine code by itself.

    Attributes:
        defined: the names that its callers know it by.
    """

    def finalize(self) -> None:
        functions = (function for function in self._final_module.functions if not function.is_declaration)
        self.defined = [function.name for function in functions if function.linkage == llvm.Linkage.external]
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """All in one module, for a caller that numba compiles in its own way."""
        whole = _Kernel(self._codegen, self.name)
        whole._final_module = self._final_module.clone()
        whole._linking_libraries = self._linking_libraries
        whole._gather_subroutines()
        for library in whole._linking_libraries:
            whole._final_module.link_in(library._get_module_for_linking(), preserve=True)
        for name in self.defined:
            whole._final_module.get_function(name).linkage = "linkonce_odr"
        return whole._final_module


class _SeparateSubroutine(_Subroutine):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and not function.linkage:  # and so not a helper that numba has added
                function.attributes.add("noinline")
        super().add_ir_module(module)


class SinglePassCompiler(Compiler):
    """Compiles one function, which allocates nothing, for one list of argument types."""

    subroutine_library: type[_Subroutine] = _Subroutine

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        is_subroutine = state.flags.no_cpython_wrapper and state.flags.no_cfunc_wrapper
        library = self.subroutine_library if is_subroutine else _Kernel
        state.library = library(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        state.flags.no_compile = is_subroutine
        with _without_collecting():
            result = super().compile_extra(function)
        if is_subroutine:  # numba files it under its entry point, for which any built-in method of its own will do
            result = result._replace(entry_point=object().__sizeof__)
            state.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result

    def define_pipelines(self) -> list[Any]:
        """numba's passes, without those that fuse temporary arrays, free them, and inline inner functions."""
        needless = [typed_passes.NopythonRewrites, typed_passes.IRLegalization]
        if not any(isinstance(constant, CodeType) for constant in self.state.func_id.code.co_consts):
            needless.append(untyped_passes.InlineClosureLikes)
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [(step, title) for step, title in pipeline.passes if step not in needless]
        return [pipeline]


class SeparatingCompiler(SinglePassCompiler):
    """For a subroutine that is never to be inlined."""

    subroutine_library = _SeparateSubroutine


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes millions of small objects, which Python's collector of cycles would search again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
