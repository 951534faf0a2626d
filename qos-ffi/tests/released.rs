//! Every released declaration of the header stays as it was. `QOS_UPDATE=1` adds what is new to the list.

/// One line for each, without comments.
fn declarations(header: &str) -> Vec<String> {
    let (mut all, mut open) = (Vec::new(), String::new());
    for line in header.lines().map(|line| line.split("//").next().unwrap().trim()) {
        if line.starts_with("#define QOS_") && !line.contains("QOS_ABI_VERSION") {
            all.push(line.into());
        } else if !(line.is_empty()
            || line.starts_with('#')
            || line.starts_with("extern \"C\"")
            || line == "}")
        {
            open = format!("{open} {line}");
            if line.ends_with(';') && open.matches('{').count() == open.matches('}').count() {
                all.push(std::mem::take(&mut open).trim().into());
            }
        }
    }
    all
}

/// A struct that begins with its `size` may gain members at its end.
fn serves(today: &str, released: &str) -> bool {
    let may_grow = released
        .split_once('{')
        .and_then(|(_, members)| members.split_once(';'))
        .is_some_and(|(first, _)| first.ends_with(" size"));
    today == released
        || may_grow
            && released
                .rsplit_once('}')
                .is_some_and(|(start, end)| today.starts_with(start) && today.ends_with(end))
}

#[test]
fn the_header_serves_released_programs() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/abi.txt");
    let today = declarations(include_str!("../include/qos.h"));
    let list = std::fs::read_to_string(file).unwrap();
    for released in list.lines() {
        assert!(today.iter().any(|today| serves(today, released)), "this has changed: {released}");
    }
    if std::env::var_os("QOS_UPDATE").is_some() {
        let new = today.iter().filter(|today| list.lines().all(|released| released != *today));
        std::fs::write(file, new.fold(list.clone(), |list, line| list + line + "\n")).unwrap();
    }
}

#[test]
fn only_a_struct_with_a_size_may_grow_and_only_at_its_end() {
    let of =
        |members| declarations(&format!("typedef struct s {{\n{members} // why\n}} s;")).remove(0);
    let (sized, fixed) = (of("size_t size; int a;"), of("int a;"));
    assert!(serves(&of("size_t size; int a; int b;"), &sized));
    assert!(
        !serves(&of("size_t size; int b; int a;"), &sized)
            && !serves(&of("size_t size; long a;"), &sized)
    );
    assert!(!serves(&of("int a; int b;"), &fixed));
}
