"""The backend tunes products, factorisations, memory and collectives to the device. It knows nothing of ridge."""
