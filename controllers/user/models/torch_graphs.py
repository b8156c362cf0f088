"""The operations of torch.export programs and TorchScript modules, and whether they were saved in training mode."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch

from stlrisk.controllers.card import ModelCard
from stlrisk.sim.kit.models import arguments_of

from .graphs import Graph, Operation, in_training_mode

_RATES = ("p", "dropout", "dropout_p")
_FLAGS = ("train", "training")


def exported_graph(program: Any, card: ModelCard) -> Graph:
    operations = {}
    for module in program.graph_module.modules():
        for node in module.graph.nodes:
            schema = getattr(node.target, "_schema", None)
            kind = schema.name.rpartition("::")[2] if schema else node.op
            operations[node.name] = Operation(kind, tuple(each.name for each in node.all_input_nodes))
            if schema:
                _refuse_training(kind, arguments_of(node), card)
    signature = program.graph_signature
    return Graph(operations, tuple(map(str, signature.user_outputs)), tuple(signature.parameters))


def scripted_graph(module: Any, card: ModelCard) -> Graph:
    """Read a TorchScript module's operations, and refuse any into which tracing has baked training mode."""
    graph = module.inlined_graph
    operations: dict[str, Operation] = {}
    for node in _nodes(graph):
        kind = node.kind().rpartition("::")[2]
        inputs = [*node.inputs(), *(value for block in node.blocks() for value in block.outputs())]
        operation = Operation(kind, tuple(value.debugName() for value in inputs))
        operations |= {value.debugName(): operation for value in node.outputs()}
        if node.kind().startswith("aten::") and node.schema() != "(no schema)":
            names = (argument.name for argument in torch._C.parse_schema(node.schema()).arguments)
            _refuse_training(kind, {name: value.toIValue() for name, value in zip(names, inputs, strict=False)}, card)
    (returned,) = graph.outputs()
    is_tuple = returned.node().kind() == "prim::TupleConstruct"
    outputs = tuple(value.debugName() for value in (returned.node().inputs() if is_tuple else [returned]))
    return Graph(operations, outputs, tuple(name for name, _ in module.named_parameters()))


def _nodes(block: Any) -> Iterator[Any]:
    for node in block.nodes():
        yield node
        for inner in node.blocks():
            yield from _nodes(inner)


def _refuse_training(kind: str, arguments: Mapping[str, Any], card: ModelCard) -> None:
    is_training = any(arguments.get(flag) is True for flag in _FLAGS)
    if is_training and "norm" in kind:
        raise in_training_mode("its batch norm uses the batch's own statistics")
    is_idle = any(arguments.get(rate) == 0 for rate in _RATES)
    if (is_training or arguments.get("dropout_p")) and not is_idle and card.mode != "sampling":
        meant = (
            ". If it is meant to draw while it drives, name a YAML file that holds `model: FILE` and `mode: sampling`"
        )
        raise in_training_mode(f"its {kind} draws random numbers", meant)
