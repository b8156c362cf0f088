"""The paper's two worked examples."""
