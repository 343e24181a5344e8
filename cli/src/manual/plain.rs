//! A page as plain text, for pipes and for machines without `man`. It knows the few macros that
//! our pages use.

const WIDTH: usize = 78;
const STEP: usize = 4;

fn unescape(roff: &str) -> String {
    let fonts = ["\\fB", "\\fI", "\\fR", "\\fP", "\\&"].map(|escape| (escape, ""));
    let characters = [("\\-", "-"), ("\\ ", " "), ("\\(bu", "*"), ("\\e", "\\")];
    fonts.iter().chain(&characters).fold(roff.into(), |text, (from, to)| text.replace(from, to))
}

/// A macro's arguments, which quotes may group.
fn arguments(line: &str) -> Vec<&str> {
    let parts = line.split('"').enumerate();
    parts
        .flat_map(
            |(index, part)| {
                if index % 2 == 1 { vec![part] } else { part.split_whitespace().collect() }
            },
        )
        .collect()
}

#[derive(Default)]
struct Page {
    text: String,
    /// The line being filled, without its indent.
    line: String,
    margins: Vec<usize>,
    indent: usize,
    is_verbatim: bool,
    is_new_section: bool,
    /// The next text is the tag of a tagged paragraph.
    wants_tag: bool,
}

impl Page {
    fn margin(&self) -> usize {
        self.margins.last().copied().unwrap_or(STEP)
    }

    fn end_line(&mut self) {
        if !self.line.is_empty() {
            self.text += &format!("{:1$}{2}\n", "", self.indent, std::mem::take(&mut self.line));
        }
    }

    fn paragraph(&mut self) {
        self.end_line();
        self.text += if std::mem::take(&mut self.is_new_section) { "" } else { "\n" };
        self.indent = self.margin();
    }

    fn words(&mut self, roff: &str) {
        let text = unescape(roff);
        self.is_new_section = false;
        if self.is_verbatim {
            return self.text +=
                &format!("{}\n", format!("{:1$}{text}", "", self.indent).trim_end());
        }
        for word in text.split_whitespace() {
            if self.indent + self.line.len() + word.len() >= WIDTH {
                self.end_line();
            }
            self.line.extend([if self.line.is_empty() { "" } else { " " }, word]);
        }
        if std::mem::take(&mut self.wants_tag) {
            self.end_line();
            self.indent += STEP;
        }
    }

    fn request(&mut self, name: &str, arguments: &[&str]) {
        match name {
            "TH" => self.text += &format!("{}({})\n", unescape(arguments[0]), arguments[1]),
            "SH" | "SS" => {
                self.paragraph();
                self.is_new_section = true;
                self.text += &format!(
                    "{}{}\n",
                    if name == "SS" { "  " } else { "" },
                    unescape(&arguments.join(" "))
                );
            }
            "PP" | "TP" | "IP" => {
                self.paragraph();
                self.wants_tag = name == "TP";
                if let ("IP", [bullet, ..]) = (name, arguments) {
                    self.words(bullet);
                }
            }
            "B" | "I" => self.words(&arguments.join(" ")),
            "BR" | "RB" | "IR" | "RI" | "BI" | "IB" => self.words(&arguments.concat()),
            _ => self.end_line(),
        }
        match name {
            "RS" => self.margins.push(self.margin() + STEP),
            "RE" => _ = self.margins.pop(),
            "nf" | "fi" | "EX" | "EE" => return self.is_verbatim = matches!(name, "nf" | "EX"),
            _ => return,
        }
        self.indent = self.margin();
    }
}

pub fn text(roff: &str) -> String {
    let mut page = Page::default();
    for line in roff.lines() {
        match line.strip_prefix('.').map(|request| request.split_once(' ').unwrap_or((request, "")))
        {
            Some((name, rest)) => page.request(name, &arguments(rest)),
            None => page.words(line),
        }
    }
    page.end_line();
    page.text
}
