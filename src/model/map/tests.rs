use super::is_map;
use crate::model::{Model, Severity, testing};

const CHECK: &str = "checks = [{ kind = 'tcp', address = 'a:1', deep = true }]";

#[test]
fn every_mistake_is_named_at_once_with_its_line() {
    let lines = [
        "name = 'm'",
        "components = [",
        "{ name = 'web', needs = ['databse', 'queue', 'x'], CHECK },",
        "{ name = 'database', CHECK },",
        "{ name = 'database', CHECK },",
        "{ name = 'orphan' },",
        "{ name = 'queue' },",
        "{ name = 'x', needs = ['y', 'x'], CHECK },",
        "{ name = 'y', needs = ['x'], uses = ['x'], CHECK },",
        "{ name = 'all_clear', CHECK },",
        "{ name = 'z', need = [], checks = [{ kind = 'tcp', slow = '2s', timeout = '1s' }, { slow = 5 }] },",
        "{ name = 'pool', replicas = ['x', 'y'], quorum = 3 },",
        "{ name = 'lone', quorum = 1, CHECK },",
        "]",
    ];
    let found = Model::parse("m.toml", &lines.join("\n").replace("CHECK", CHECK)).unwrap_err().0;
    for (line, severity, words) in [
        (3, Severity::Error, "unknown component `databse`"),
        (5, Severity::Error, "duplicate component `database`"),
        (6, Severity::Error, "no check can ever blame `orphan`"),
        (8, Severity::Error, "`x` names itself"),
        (9, Severity::Error, "`x` is named twice"),
        (10, Severity::Error, "`all_clear` is the verdict"),
        (11, Severity::Error, "unknown key `need`"),
        (11, Severity::Error, "`slow` is not below `timeout`"),
        (11, Severity::Error, "`kind` is missing"),
        (11, Severity::Error, "`slow` cannot be 5"),
        (12, Severity::Error, "`quorum` cannot be 3"),
        (13, Severity::Error, "`quorum` needs `replicas`"),
    ] {
        let is_it =
            |it: &crate::model::Diagnostic| (it.line, it.severity) == (line, severity) && it.message.contains(words);
        assert!(found.iter().any(is_it), "{words} in {found:#?}");
    }
    assert_eq!(found.len(), 12, "{found:#?}");
}

#[test]
fn the_limits_are_reached_and_enforced() {
    let twice = |text: String| text.replace("checks = [", "checks = [{ kind = 'tcp' }, ");
    assert_eq!(testing::parse(&twice(testing::map(1, 1_000, None, 0.5))).probes.len(), 2_000);
    assert!(Model::parse("", &testing::map(1, 1_001, None, 0.0)).unwrap_err().to_string().contains("1001 entries"));
    assert!(
        Model::parse("", &twice(twice(testing::map(1, 667, None, 0.0))))
            .unwrap_err()
            .to_string()
            .contains("2001 checks")
    );
}

#[test]
fn a_model_with_something_called_components_is_not_a_map() {
    let text = "name = 'm'\ndelta = 0.1\n[[hypotheses]]\nname = 'components'\n[[probes]]\n[probes.when]\ncomponents = { p = 1 }";
    assert!(!is_map(text) && is_map("[[ components ]]") && is_map("\"components\" = []"));
}

#[test]
fn slow_is_the_written_limit_or_the_baseline_or_the_callers() {
    let text = "name = 'm'\ncomponents = [
        { name = 'web', needs = ['db', 'queue'], checks = [{ kind = 'tcp', slow = '300ms' }] },
        { name = 'db', checks = [{ kind = 'tcp' }] },
        { name = 'queue', checks = [{ kind = 'tcp' }] },
        { name = 'other', checks = [{ kind = 'tcp' }] }]
        [baseline]
        'm/web' = { usual = 0.002, slow = 0.05 }
        'm/db' = { usual = 0.001, slow = 0.06 }
        'm/other' = { usual = 0.001, slow = 0.06, check = 'as it once was' }";
    let (model, warnings) = Model::parse("", text).unwrap();
    let limits: Vec<f64> = model.as_map().unwrap().checks.iter().map(|check| check.slow).collect();
    assert_eq!((limits, model.probes[0].cost), (vec![0.3, 0.06, 0.3, 1.0], 0.002));
    assert!(warnings[0].message.contains("`m/other` has changed"));
}
