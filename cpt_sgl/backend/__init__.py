"""Our backend for SGLang's frontend language. Importing it imports SGLang, which takes seconds."""

from cpt_sgl.backend.executor import install

install()
