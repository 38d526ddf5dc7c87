from awp_celery import Workflow

flow = Workflow("complaints", max_cost_usd=0.50)


@flow.step
def settle(task: str) -> str:
    from clerk import agent

    return agent.run_sync(task).output
