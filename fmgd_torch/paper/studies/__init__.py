"""The paper's regression studies, one module each, and the engine that they run on."""
