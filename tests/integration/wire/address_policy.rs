use amorphos::net::AddressPolicy;

fn permits(policy: &AddressPolicy, address: &str) -> bool {
    policy.permits(address.parse().unwrap())
}

#[test]
fn only_public_addresses_are_permitted_by_default() {
    let private = "0.0.0.0 10.0.0.1 100.64.0.1 127.0.0.1 127.255.255.255 169.254.169.254 172.16.0.1 172.31.255.255 \
        192.0.0.8 192.0.2.1 192.168.1.1 198.18.0.1 203.0.113.1 224.0.0.1 255.255.255.255 :: ::1 ::127.0.0.1 \
        ::ffff:127.0.0.1 ::ffff:10.0.0.1 64:ff9b::a00:1 64:ff9b:1::1 2002:7f00:1::1 2001::1 2001:db8::1 fc00::1 \
        fd00:ec2::254 fe80::1 fec0::1 ff02::1";
    let public = "1.0.0.1 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 223.255.255.255 ::ffff:1.0.0.1 \
        64:ff9b::100:1 2001:200::1 2600::1";
    for (addresses, permitted) in [(private, false), (public, true)] {
        for address in addresses.split_whitespace() {
            assert_eq!(
                permits(&AddressPolicy::default(), address),
                permitted,
                "{address}"
            );
        }
    }
}

#[test]
fn an_allowed_network_opens_itself_and_no_more() {
    let policy = AddressPolicy::new(["10.1.0.0/16", "fd00::1"]).unwrap();
    for (address, permitted) in [
        ("10.1.9.9", true),
        ("::ffff:10.1.9.9", true),
        ("10.2.0.0", false),
        ("fd00::1", true),
        ("fd00::2", false),
    ] {
        assert_eq!(permits(&policy, address), permitted, "{address}");
    }
    assert!(
        AddressPolicy::new(["10.0.0.0/33"])
            .unwrap_err()
            .to_string()
            .contains("10.0.0.0/33")
    );
}
