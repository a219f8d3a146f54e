"""Prints probewise.json, built with Grafana's own typed SDK. `make dashboard` rewrites the file."""

import json

from grafana_foundation_sdk.builders import common, dashboard, heatmap, prometheus, stat, statetimeline, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")
DAEMON = 'instance=~"$instance"'
MODEL = DAEMON + ',model=~"$model"'


def per_minute(metric: str, by: str, selector: str = MODEL) -> str:
    return f"60 * sum by ({by}) (rate(probewise_{metric}{{{selector}}}[$__rate_interval]))"


def in_range(metric: str, by: str, selector: str = MODEL) -> str:
    return f"sum by ({by}) (increase(probewise_{metric}{{{selector}}}[$__range]))"


def quantile(share: float, metric: str, by: str) -> str:
    return f"histogram_quantile({share}, {per_minute(metric + '_bucket', by + ', le')})"


def gauge(metric: str, by: str) -> str:
    return f"max by ({by}) (probewise_{metric}{{{MODEL}}})"


def total(metric: str) -> str:
    return f"sum(probewise_{metric}{{{DAEMON}}})"


def query(expression: str, legend: str = "", index: int = 0) -> prometheus.Dataquery:
    return prometheus.Dataquery().expr(expression).legend_format(legend).ref_id(chr(ord("A") + index))


def number(title: str, expression: str, unit: str = "short") -> stat.Panel:
    panel = stat.Panel().title(title).datasource(SOURCE).span(4).height(4).unit(unit).decimals(0)
    reduce = common.ReduceDataOptions().calcs(["lastNotNull"])
    return (
        panel.color_mode(styles.BigValueColorMode.NONE).reduce_options(reduce).with_target(query(expression).instant())
    )


def graph(title: str, description: str, unit: str, queries: dict[str, str], stacked: bool = False) -> timeseries.Panel:
    """`queries` maps each legend to its expression."""
    legend = common.VizLegendOptions().show_legend(True).display_mode(styles.LegendDisplayMode.LIST)
    panel = timeseries.Panel().title(title).description(description).datasource(SOURCE).span(12).height(8)
    panel.unit(unit).min(0).legend(legend.placement(styles.LegendPlacement.BOTTOM))
    if stacked:
        panel.fill_opacity(40).stacking(common.StackingConfig().mode(styles.StackingMode.NORMAL))
    for index, (name, expression) in enumerate(queries.items()):
        panel.with_target(query(expression, name, index))
    return panel


def variable(name: str, values: str) -> dashboard.QueryVariable:
    choice = dashboard.QueryVariable(name).datasource(SOURCE).query(values).multi(True).include_all(True)
    everything = models.VariableOption(selected=True, text="All", value="$__all")
    return choice.current(everything).refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)


def add_components(board: dashboard.Dashboard) -> None:
    board.with_row(dashboard.Row("Monitored maps"))
    up = query(f"min by (model, component) (probewise_component_up{{{MODEL}}})", "{{model}}: {{component}}")
    words = {
        "0": models.ValueMappingResult(text="not passing", color="red"),
        "1": models.ValueMappingResult(text="passing", color="green"),
    }
    timeline = statetimeline.Panel().title("Components").description("A gap means that it was not checked.")
    timeline.datasource(SOURCE).span(12).height(8).mappings([models.ValueMap(options=words)])
    board.with_panel(timeline.show_value(styles.VisibilityMode.NEVER).with_target(up))
    states = f'sum by (model, state) (probewise_component_state{{{MODEL},state!="passing"}})'
    panel = graph("Components that are not passing", "By state.", "short", {"{{model}}: {{state}}": states}, True)
    board.with_panel(panel.decimals(0))


def add_verdicts(board: dashboard.Dashboard) -> None:
    decided = in_range("incidents_total", "", MODEL + ',state="decided"')
    board.with_panel(number("Incidents ended", in_range("incidents_total", "")))
    board.with_panel(number("Decided", f"{decided} / {in_range('incidents_total', '')}", "percentunit"))
    board.with_panel(number("Running", f"sum(probewise_open_incidents{{{MODEL}}})"))
    board.with_panel(number("Agents", total("agents")))
    board.with_panel(number("Daemons ready", total("ready")))
    board.with_panel(number("Probes waiting", total("queue_depth")))

    add_components(board)

    board.with_row(dashboard.Row("Verdicts"))
    causes = {"{{model}}: {{cause}}": per_minute("verdicts_total", "model, cause") + " > 0"}
    board.with_panel(graph("Causes", "Verdicts per minute.", "short", causes, stacked=True))
    reasons = {"{{model}}: {{reason}}": per_minute("inconclusive_total", "model, reason") + " > 0"}
    board.with_panel(graph("Inconclusive, by reason", "Per minute.", "short", reasons, stacked=True))
    wrong = in_range("confirmed_total", "model", MODEL + ',verdict="wrong"')
    judged = in_range("confirmed_total", "model", MODEL + ',verdict!="undecided"')
    error = {"{{model}}: wrong": f"{wrong} / {judged}", "{{model}}: δ": gauge("model_delta", "model")}
    description = "The share of confirmed verdicts that were wrong, over a window as long as the time range."
    board.with_panel(graph("Confirmed error against δ", description, "percentunit", error))
    drifted = {"{{model}}": gauge("model_drifted", "model")}
    description = "1 while confirmed incidents refute a model's calibration. Fit it again."
    board.with_panel(graph("Drifted models", description, "short", drifted).max(1).decimals(0))
    add_inconclusive(board)


def add_inconclusive(board: dashboard.Dashboard) -> None:
    """The endings that say that a model lacks something, apart from those that say that probing failed."""
    ended = in_range("incidents_total", "model", MODEL + ',state!="cancelled"')

    def shares(reasons: dict[str, str]) -> dict[str, str]:
        counted = {
            name: in_range("inconclusive_total", "model", f'{MODEL},reason=~"{which}"')
            for name, which in reasons.items()
        }
        return {"{{model}}: " + name: f"{count} / {ended}" for name, count in counted.items()}

    lacks = {"no cause fits": "no_fit", "causes look alike": "ambiguous", "shortlist only": "out_of_reach"}
    description = (
        "The share of endings in the time range. These call for another cause, another probe, or more history."
    )
    board.with_panel(graph("What the model lacks", description, "percentunit", shares(lacks)))
    hindered = {
        "no agent": "no_agent",
        "probes failing": "probes_failing",
        "a limit": "budget|deadline|probe_limit|probes_used_up",
    }
    description = "The share of endings in the time range. These call for a look at the agents, or for higher limits."
    board.with_panel(graph("What stopped the probing", description, "percentunit", shares(hindered)))


def add_cost_and_latency(board: dashboard.Dashboard) -> None:
    board.with_row(dashboard.Row("Cost and latency"))
    paid = {"{{model}}: {{probe}}": per_minute("paid_cost_total", "model, probe") + " > 0"}
    board.with_panel(graph("Paid cost by probe", "Per minute, in each model's unit.", "short", paid, stacked=True))
    mean = f"({per_minute('incident_paid_cost_sum', 'model')}) / ({per_minute('incident_paid_cost_count', 'model')})"
    costs = {"{{model}}: mean": mean, "{{model}}: lower bound": gauge("model_lower_bound_cost", "model")}
    description = "The bound is a leading term at the model's δ. Means of two or three times it are usual."
    board.with_panel(graph("Cost per incident against the lower bound", description, "short", costs))
    latencies = {f"{{{{model}}}}: p{p}": quantile(p / 100, "decision_latency_seconds", "model") for p in (50, 90, 99)}
    board.with_panel(graph("Decision latency", "From opening to end.", "s", latencies))
    buckets = query(per_minute("decision_latency_seconds_bucket", "le"), "{{le}}").format(PromQueryFormat.HEATMAP)
    heat = heatmap.Panel().title("Decision latency, heat map").datasource(SOURCE).span(12).height(8)
    board.with_panel(heat.calculate(False).y_axis(heatmap.YAxisConfig().unit("s")).with_target(buckets))


def add_health(board: dashboard.Dashboard) -> None:
    board.with_row(dashboard.Row("Probes and agents"))
    failures = f"({per_minute('probe_failures_total', 'model, probe')})"
    failing = {"{{model}}: {{probe}}": f"{failures} / ({per_minute('probes_sent_total', 'model, probe')} > 0)"}
    board.with_panel(graph("Probes that gave no reading", "The share of those sent.", "percentunit", failing))
    slow = {"{{model}}: {{probe}}": quantile(0.9, "probe_latency_seconds", "model, probe")}
    board.with_panel(graph("Probe latency, p90", "From request to answer.", "s", slow))
    ratio = f"{gauge('probe_learned_cost', 'model, probe')} / {gauge('probe_declared_cost', 'model, probe')}"
    board.with_panel(graph("Learned cost over declared", "For models with learn_costs.", "short", {"{{probe}}": ratio}))
    load = {"agents": total("agents"), "probes in flight": total("probes_in_flight"), "waiting": total("queue_depth")}
    board.with_panel(graph("Agents and their load", "An agent counts once for each replica.", "short", load))

    board.with_row(dashboard.Row("Daemon"))
    traffic = {
        "alerts {{outcome}}": per_minute("alerts_total", "outcome", DAEMON),
        "refused at {{limit}}": per_minute("refusals_total", "limit", DAEMON),
        "{{sink}} {{outcome}}": per_minute("notifications_total", "sink, outcome", DAEMON),
    }
    board.with_panel(graph("Alerts, refusals and notifications", "Per minute.", "short", traffic))
    lag = {"{{instance}}": f"probewise_store_lag_seconds{{{DAEMON}}}"}
    board.with_panel(graph("Store lag", "How long the oldest change has waited to be stored.", "s", lag))
    lost = {
        "alert groups {{reason}}": in_range("alert_groups_lost_total", "reason", DAEMON),
        "notices without a sink": f"max(probewise_notices_stranded{{{DAEMON}}})",
    }
    board.with_panel(
        graph("Lost alerts and stranded notices", "Both should be 0. The log says more.", "short", lost).span(24)
    )


def build() -> models.Dashboard:
    board = dashboard.Dashboard("Probewise").uid("probewise").tags(["probewise"]).refresh("30s").time("now-6h", "now")
    board.with_variable(dashboard.DatasourceVariable("datasource").label("data source").type("prometheus"))
    board.with_variable(variable("instance", "label_values(probewise_build_info, instance)"))
    board.with_variable(variable("model", f"label_values(probewise_model_delta{{{DAEMON}}}, model)"))
    add_verdicts(board)
    add_cost_and_latency(board)
    add_health(board)
    built = board.build()
    for index, panel in enumerate(built.panels or [], start=1):
        panel.id_val = index
    return built


def as_json(board: models.Dashboard) -> str:
    """The SDK writes some keys that Grafana's schema lacks, among them one `id` for all variables. Grafana 10 would
    keep only the last variable with that id."""
    plain = json.loads(json.dumps(board, cls=JSONEncoder))
    plain.pop("style", None)
    for own in plain["templating"]["list"]:
        for key in ("id", "auto", "auto_count", "auto_min"):
            own.pop(key, None)
    return json.dumps(plain, indent=1, sort_keys=True, ensure_ascii=False)


if __name__ == "__main__":
    print(as_json(build()))
