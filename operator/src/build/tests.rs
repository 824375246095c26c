use k8s_openapi::api::core::v1::PodTemplateSpec;
use serde_json::{Value, json};
use tailrace_model::Settings;

use super::*;

fn images() -> Images {
    let by_version = vec![(Some(15), "worker:15".into()), (Some(9), "worker:9".into())];
    Images { by_version, pull_policy: "Never".into(), pull_secrets: Vec::new() }
}

fn templates_of(replica: &ReplicaDatabase) -> [PodTemplateSpec; 2] {
    let inputs = || Inputs { settings: settings_digest(replica), secrets: String::new() };
    [
        ingest_stateful_set(replica, &images(), "id", inputs()).spec.template,
        node_deployment(replica, &images(), "worker:9", inputs()).spec.template,
    ]
}

/// The pod templates of ingest and of the nodes.
fn templates(spec: Value) -> [PodTemplateSpec; 2] {
    templates_of(&ReplicaDatabase::sample("shop", spec))
}

#[test]
fn each_service_reaches_a_port_of_its_own_role() {
    let replica = ReplicaDatabase::sample("shop", json!({}));
    let services = [ingest_service(&replica), read_service(&replica)].map(|service| service.spec.unwrap());
    assert_ne!(services[0].selector, services[1].selector);
    for (service, pod) in services.into_iter().zip(templates(json!({}))) {
        assert_eq!(service.selector, pod.metadata.unwrap().labels);
        let port = pod.spec.unwrap().containers.remove(0).ports.unwrap().remove(0);
        assert_eq!(service.ports.unwrap()[0].target_port, port.name.map(IntOrString::String));
    }
}

#[test]
fn pods_are_replaced_exactly_when_what_they_read_changes() {
    let before = templates(json!({}));
    let replaced = |spec| [0, 1].map(|role| before[role] != templates(Value::clone(&spec))[role]);
    let harmless = json!({
        "replicas": 5, "suspend": true, "storage": {"size": "1Ti"}, "deletionPolicy": "Retain",
        "tls": {"secretRef": {"name": "mine"}}, "networkPolicy": {"enabled": true}, "node": {"maxUnavailable": 2},
    });
    assert_eq!(replaced(harmless), [false; 2]);
    assert_eq!(replaced(json!({"maxStaleness": "5s"})), [true; 2]);
    assert_eq!(replaced(json!({"ingest": {"labels": {"a": "b"}}})), [true, false]);
    assert_eq!(replaced(json!({"sharedMemorySize": "1Gi"})), [false, true]);
}

#[test]
fn the_source_reaches_only_ingest_and_no_pod_gets_the_authoritys_key() {
    let [ingest, node] = templates(json!({})).map(|pod| json!(pod).to_string());
    assert!(ingest.contains("TAILRACE_SOURCE") && !node.contains("TAILRACE_SOURCE"));
    assert!(!ingest.contains("shop-ca") && !node.contains("shop-ca"));
}

#[test]
fn only_ingest_and_proxies_get_the_passwords_and_no_other_key_of_their_secret() {
    let mut replica = ReplicaDatabase::sample("shop", json!({"proxy": {}}));
    replica.spec.source.passwords_secret_ref =
        serde_json::from_value(json!({"name": "logins", "key": "all"})).ok();
    let [ingest, node] = templates_of(&replica);
    let inputs = Inputs { settings: String::new(), secrets: String::new() };
    let proxy = proxy_deployment(&replica, &images(), inputs).spec.template;
    let detach = detach_job(&replica, &images(), "id").spec.unwrap().template;
    let has_them = |pod: PodTemplateSpec| {
        let pod = json!(pod).to_string();
        [r#"[{"key":"all","path":"passwords"}]"#, "--passwords=/etc/tailrace/passwords/passwords"]
            .map(|it| pod.contains(it))
    };
    assert_eq!([ingest, proxy, node, detach].map(has_them), [[true; 2], [true; 2], [false; 2], [false; 2]]);
}

#[test]
fn a_databases_name_stays_text() {
    let mut replica = ReplicaDatabase::sample("shop", json!({}));
    replica.spec.source.database = Some("$(TAILRACE_SOURCE)".into());
    let [ingest, _] = templates_of(&replica);
    for pod in [ingest, detach_job(&replica, &images(), "id").spec.unwrap().template] {
        let args = pod.spec.unwrap().containers.remove(0).args.unwrap();
        assert!(args.contains(&"--database=$$(TAILRACE_SOURCE)".into()), "{args:?}");
    }
    let uri = connection(&replica, Some("a/b?c é"), "").data.unwrap().remove("uri").unwrap().0;
    assert_eq!(uri, b"postgresql://shop-ro.sales.svc:5432/a%2Fb%3Fc%20%C3%A9?sslmode=require");
}

#[test]
fn each_role_gets_its_own_placement_resources_and_image() {
    let chosen = json!({
        "image": "mine", "resources": {"limits": {"cpu": 2}}, "nodeSelector": {"disk": "fast"},
        "tolerations": [{"key": "db"}], "priorityClassName": "high", "annotations": {"a": "b"},
    });
    let [ingest, node] = templates(json!({"node": chosen})).map(|pod| json!(pod));
    for field in ["nodeSelector", "tolerations", "priorityClassName"] {
        assert_eq!((&node["spec"][field], &ingest["spec"][field]), (&chosen[field], &Value::Null));
    }
    assert_eq!(node["metadata"]["annotations"]["a"], "b");
    let [ingest, node] = [ingest, node].map(|mut pod| pod["spec"]["containers"][0].take());
    assert_eq!((&node["image"], &node["resources"]), (&json!("mine"), &json!({"limits": {"cpu": "2"}})));
    assert_eq!(
        (&ingest["image"], &ingest["resources"]["requests"]["memory"]),
        (&json!("worker:15"), &json!("512Mi"))
    );
}

#[test]
fn a_policy_admits_only_nodes_and_the_operator_to_ingest() {
    let watcher = json!({"podSelector": {"matchLabels": {"app": "prometheus"}}});
    let replica = ReplicaDatabase::sample("shop", json!({"networkPolicy": {"monitoring": [watcher]}}));
    let rules = |role| {
        json!(network_policy(&replica, role, &OperatorPods { namespace: Some("ops") }))["spec"]["ingress"]
            .take()
    };
    let operator = json!({
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "ops"}},
        "podSelector": {"matchLabels": {"app.kubernetes.io/name": "tailrace-operator"}},
    });
    let rule = |port, from| json!({"ports": [{"port": port, "protocol": "TCP"}], "from": from});
    let metrics = rule(9187, json!([watcher, operator]));
    let nodes = json!({"podSelector": selector(&replica, Role::Node)});
    assert_eq!(rules(Role::Ingest), json!([rule(7654, json!([nodes, operator])), metrics]));
    assert_eq!(rules(Role::Node), json!([rule(5432, json!([{"podSelector": {}}])), metrics]));
}

#[test]
fn the_worker_reads_back_the_settings_whatever_their_text() {
    let replica =
        ReplicaDatabase::sample("shop", json!({"tables": {"exclude": ["*", "a: b\n- $(C)", "null"]}}));
    let text = &config_map(&replica).data.unwrap()[config::CONFIG_KEY];
    assert_eq!(serde_yaml_ng::from_str::<Settings>(text).unwrap(), replica.spec.settings);
}

#[test]
fn an_object_store_gives_both_roles_its_credentials_and_the_config_the_rest() {
    let store = json!({"url": "s3://b/p", "region": "eu-west-1", "credentialsSecretRef": {"name": "keys"}});
    let spec = json!({"storage": {"size": "5Gi", "objectStore": store, "archiveLog": true}});
    for pod in templates(spec.clone()) {
        let env = pod.spec.unwrap().containers.remove(0).env.unwrap();
        let source =
            |name: &str| json!(env.iter().find(|variable| variable.name == name).unwrap().value_from);
        for key in ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"] {
            assert_eq!(source(key), json!({"secretKeyRef": {"name": "keys", "key": key}}));
        }
        assert_eq!(source("AWS_SESSION_TOKEN")["secretKeyRef"]["optional"], true);
    }
    assert!(!json!(templates(json!({}))).to_string().contains("AWS_"));

    let text = &config_map(&ReplicaDatabase::sample("shop", spec)).data.unwrap()[config::CONFIG_KEY];
    assert_eq!(
        json!(serde_yaml_ng::from_str::<Settings>(text).unwrap().storage),
        json!({"objectStore": {"url": "s3://b/p", "region": "eu-west-1"}, "cacheSize": "1Gi", "archiveLog": true, "scrubRate": "1Mi"})
    );
}

#[test]
fn the_volume_and_the_job_outlive_the_resource_and_secrets_do_not() {
    let replica = ReplicaDatabase::sample("shop", json!({}));
    assert!(volume_claim(&replica, "id").owner_references().is_empty());
    assert!(detach_job(&replica, &images(), "id").owner_references().is_empty());
    assert_eq!(connection(&replica, None, "").owner_references()[0].uid, "1234");
}

#[test]
fn proxies_are_replaced_only_for_what_they_read_and_replace_no_other_pod() {
    let proxy = |spec: Value| {
        let replica = ReplicaDatabase::sample("shop", spec);
        let inputs = Inputs { settings: proxy_settings_digest(&replica), secrets: String::new() };
        proxy_deployment(&replica, &images(), inputs).spec
    };
    let before = proxy(json!({"proxy": {}}));
    let harmless = proxy(json!({"proxy": {"replicas": 3}, "replicas": 0, "suspend": true, "copyWorkers": 1}));
    assert_eq!((&harmless.template, harmless.replicas), (&before.template, Some(3)));
    let changed = json!({"proxy": {"maxLag": "1s"}});
    assert_ne!(proxy(changed.clone()).template, before.template);
    assert_eq!(templates(changed.clone()), templates(json!({})));

    let replica = ReplicaDatabase::sample("shop", changed);
    assert_eq!(write_service(&replica).spec.unwrap().selector, before.template.metadata.unwrap().labels);
    let text = &config_map(&replica).data.unwrap()[config::CONFIG_KEY];
    assert_eq!(serde_yaml_ng::from_str::<Settings>(text).unwrap().proxy.max_lag.to_string(), "1s");
}

#[test]
fn policies_admit_proxies_to_ingest_and_to_the_nodes() {
    let clients = json!([{"podSelector": {"matchLabels": {"app": "shop"}}}]);
    let replica =
        ReplicaDatabase::sample("shop", json!({"proxy": {}, "networkPolicy": {"clients": clients}}));
    let admitted = |role| {
        json!(network_policy(&replica, role, &OperatorPods { namespace: None }))["spec"]["ingress"][0]["from"]
            .take()
    };
    let proxies = json!({"podSelector": selector(&replica, Role::Proxy)});
    assert_eq!([&admitted(Role::Ingest)[2], &admitted(Role::Node)[1]], [&proxies; 2]);
    assert_eq!(admitted(Role::Proxy), clients);
}
