"""The response of a large model with `ModalDamping`, from Ritz modes and with no dense D."""
