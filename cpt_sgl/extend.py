"""For researchers' own layouts, extractors and methods. docs/extending.md lists what is stable."""

from cpt_sgl.blackboard.layouts import Delivery, Layout, Sampler
from cpt_sgl.methods.attempt import Attempt
from cpt_sgl.methods.cpt.extension import CptMethod
from cpt_sgl.methods.method import Method
from cpt_sgl.records import Note
from cpt_sgl.search.extractors import Extractor, NoteRequest, Reasoning

__all__ = [
    "Attempt",
    "CptMethod",
    "Delivery",
    "Extractor",
    "Layout",
    "Method",
    "Note",
    "NoteRequest",
    "Reasoning",
    "Sampler",
]
