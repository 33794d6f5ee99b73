"""Compiling the steps that only compiled code calls, through Numba's private interfaces.

By default Numba makes machine code for every step, and again within each of its callers. Here a
step stays as LLVM IR until it is linked into a function that Python calls.

Numba also copies every field of a tuple in each call, about eight words for each array, and the
chain's tuples have hundreds of words. Here a step receives a named tuple of arrays by address. So
it can read the fields by name, but cannot unpack them.
"""

from typing import Any

from numba.core import cgutils, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.imputils import impl_ret_borrowed
from numba.core.registry import CPUDispatcher
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_cast, lower_getattr_generic, models, register_model


class _Address(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(name=f"address({record})")

    @property
    def mangling_args(self) -> tuple[str, list[Any]]:
        return f"address_{self.record.instance_class.__name__}", []

    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if other == self.record else None


def _passed(kind: Any) -> Any:
    """The type as which a step receives a value."""
    is_record = isinstance(kind, types.BaseNamedTuple)
    return _Address(kind) if is_record and any(isinstance(k, types.Array) for k in kind) else kind


class _Unbuilt(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        # No store changes a tuple, and LLVM must know that to keep its fields in registers.
        for argument in (each for function in module.functions for each in function.args):
            if getattr(argument.type, "is_address", False):
                argument.add_attribute("noalias")
        super().add_ir_module(module)

    def _optimize_functions(self, _: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = _Unbuilt(state.targetctx.codegen(), function.__qualname__)
        state.flags.no_compile = True
        result = super().compile_extra(function)._replace(entry_point=object())
        state.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


class Step(CPUDispatcher):
    def __init__(self, function: Any, options: dict[str, Any]):
        options = options | {"nopython": True, "_nrt": False, "no_cpython_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_Compiler)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(
            tuple(map(_passed, args)), {name: _passed(kind) for name, kind in kws.items()}
        )


@register_model(_Address)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Address) -> None:
        pointer = manager[kind.record].get_value_type().as_pointer()
        pointer.is_address = True
        super().__init__(manager, kind, pointer)


@lower_cast(types.BaseNamedTuple, _Address)
def _address_of(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    """An address is made only for a call, during which the caller keeps the tuple alive."""
    return cgutils.alloca_once_value(builder, value)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Address

    def generic_resolve(self, kind: _Address, name: str) -> Any:
        fields = kind.record.fields
        return _passed(kind.record[fields.index(name)]) if name in fields else None


@lower_getattr_generic(_Address)
def _field(context: Any, builder: Any, kind: _Address, value: Any, name: str) -> Any:
    position = kind.record.fields.index(name)
    field, address = kind.record[position], cgutils.gep_inbounds(builder, value, 0, position)
    if isinstance(_passed(field), _Address):
        return address
    return impl_ret_borrowed(context, builder, field, builder.load(address))
