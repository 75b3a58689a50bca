"""A run folder's life: plan, resume, save, publish. It holds no physics."""
