from awp_celery import Team

ANGLES = ("costs", "risks", "alternatives")
GOOD_ENOUGH = 0.6


class Agent:
    def run(self, task: str, state: dict) -> dict:
        team, findings, redone = Team(), {}, set()
        angle_of = {team.spawn(f"{task}\nLook at: {angle}", agent="researcher"): angle for angle in ANGLES}
        # While it waits, this process is stopped. It later runs again from the top, and gets the same answers.
        while (event := team.await_event()).kind != "idle":
            angle = angle_of.get(event.handle)
            if event.kind == "question":
                team.steer(event.handle, "Use your own judgement, and say what you assumed.")
            if not (angle and event.answer and event.answer.result):
                continue
            findings[angle] = event.answer.result
            if findings[angle]["confidence"] < GOOD_ENOUGH and angle not in redone:
                redone.add(angle)
                advice = team.ask("What went wrong?", agent="analyst", trace_of=event.handle, timeout=300)
                hint = advice.result["correction"] if advice.result else "Be more thorough."
                angle_of[team.spawn(f"{task}\nLook at: {angle}\n{hint}", agent="researcher")] = angle
        confidence = min(findings.get(angle, {"confidence": 0})["confidence"] for angle in ANGLES)
        return {"lead": {"findings": findings, "confidence": confidence}}
