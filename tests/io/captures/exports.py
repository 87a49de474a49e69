"""One recording in the layouts of many tools: four rows, 0.5 s apart. All are made up.

Each entry has the text, the names of the speed and the pressure, and their units.
"""

SPEEDS, PRESSURES = [800, 850.5, 900, 1250], [1.25, 1.5, 1.75, 2.125]


def rows(form, comma=False):
    """`t` is in s and `ms` in ms, `s` is the whole seconds and `f` the ms beyond them."""
    lines = []
    for k, (n, p) in enumerate(zip(SPEEDS, PRESSURES, strict=True)):
        numbers = {"t": f"{k / 2:.2f}", "n": str(n), "p": str(p)}
        numbers = {key: x.replace(".", ",") if comma else x for key, x in numbers.items()}
        lines.append(form.format(k=k + 1, ms=500 * k, s=k // 2, f=k % 2 * 500, **numbers) + "\n")
    return "".join(lines)


def lvm(x_columns, step="0.5", separator="\t"):
    names = {"Multi": "X_Value\tn\tX_Value\tp"}.get(x_columns, "X_Value\tn\tp")
    gap = "\t\t" if x_columns == "Multi" else "\t"
    return (
        f"LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nX_Columns\t{x_columns}\n"
        "Date\t2024/03/04\nTime\t10:00:00\n***End_of_Header***\t\n\t\nChannels\t2\t\t\n"
        f"Y_Unit_Label\trpm{gap}bar\t\nX_Dimension\tTime{gap}Time\t\nX0\t0.0E+0{gap}0.0E+0\t\n"
        f"Delta_X\t{step}{gap}{step}\t\n***End_of_Header***\t\t\t\n{names}\tComment\n"
    ).replace("\t", separator)


MOTEC = """"Format","MoTeC CSV File",,,"Workbook",""
"Log Date","19/02/2024",,,"Origin Time","0.000","s"
"Log Time","12:34:56",,,"Start Time","0.000","s"
"Sample Rate","2","Hz",,"End Time","1.500","s"
"Beacon Markers","0.25"


"""
YOKOGAWA = """"Header Size",12
"Model Name","DL850"
"BlockNumber",1,1
"TraceName","n   ","p   "
"BlockSize",4,4
"Date","2024/03/04","2024/03/04"
"Time","10:00:00.000","10:00:00.000"
"VUnit","rpm","bar"
"SampleRate",2.0,2.0
"HResolution",5.000000E-01,5.000000E-01
"HOffset",0.0E+00,0.0E+00
"HUnit","s","s"
"DisplayPointNo.",1,1

"""
CATMAN = """HBM_CATMAN_DATAFILE_40

13.11.2024
14:06
CHANNELS: 3
MAXLINES: 4

n\tp\tTime  1 - default sample rate
1/min\tbar\ts
T0 =13.11.2024 12:13:58\tT0 =13.11.2024 12:13:58\tT0 =13.11.2024 12:13:58
dt =500 ms\tdt =500 ms\tdt =500 ms
4711\t4712\t4713
MX840B\tMX840B\tMX840B
Serial No. A\tSerial No. B\tNot available
Bessel 20 Hz\tBessel 20 Hz\tFilter off

"""
GRAPHTEC = """Vendor,GRAPHTEC Corporation
Model,GL840
Sampling interval,500ms
Total data points,4
Start time,2024/03/04,10:00:00
AMP Settings
CH,Signal name,Input,Range,Filter,Span,,
CH1,"CH 1",DC,10V,Off,5000,0,rpm
CH2,"CH 2",DC,10V,Off,5.0,0.0,bar
Data
Number,Date&Time,ms,CH1,CH2,Alarm1-10,AlarmOut
NO.,Time,ms,rpm,bar,A1234567890,A1234
"""
USUAL = "n", "p", "rpm", "bar"
GERMAN = "n", "p", "1/min", "bar"

EXPORTS = {
    "INCA": (
        "ETASAsciiItemFile\trecord\tCrLf\tTab\nsampleCount\t4\ntime\tn\\ETKC:1\tp\\XCP:1\t\n"
        'f8\tf8\tf8\t\n"s"\t"rpm"\t"bar"\t\n' + rows("{t}\t{n}\t{p}\t"),
        *USUAL,
    ),
    "a time for each channel": (
        "t[s];n[1/min];t[s];p[bar]\n" + rows("{t};{n};{t};{p}", comma=True),
        *GERMAN,
    ),
    "a time after each channel": (
        "n [rpm],n_time,p [bar],p_time\n" + rows("{n},{t},{p},{t}"),
        *USUAL,
    ),
    "test bed, names and types": (
        "Operator\tA\nrecorder_time\tn\tp\ns\trpm\tbar\nREAL\tREAL\tREAL\n" + rows("{t}\t{n}\t{p}"),
        *USUAL,
    ),
    "test bed, date and clock": (
        "Nr.;Datum;Uhrzeit;n;p\n-;-;hh:mm:ss;1/min;bar\n"
        + rows("{k};04.03.2024;10:00:0{t};{n};{p}", comma=True),
        *GERMAN,
    ),
    "MoTeC": (MOTEC + '"Time","n","p"\n"s","rpm","bar"\n\n\n' + rows('"{t}","{n}","{p}"'), *USUAL),
    "MoTeC, with no time": (
        MOTEC + '"Distance","n","p"\n"m","rpm","bar"\n\n\n' + rows('"{k}","{n}","{p}"'),
        *USUAL,
    ),
    "AiM": (
        '"Format","AIM CSV File"\n"Date","Monday, March 4, 2024"\n"Time","10:00 AM"\n'
        '"Sample Rate","2"\n"Beacon Markers","0.5","1.0"\n"Segment Times","0:00.500","0:00.500"\n\n'
        '"Time","n","p",\n"Time","n","p",\n"sec","rpm","bar",\n"","1","2",\n\n'
        + rows("{t},{n},{p}"),
        *USUAL,
    ),
    "HP Tuners": (
        "HP Tuners CSV Log File\nVersion: 1.0\n\n[Log Information]\n"
        "Creation Time: 3/4/2024 10:00:00 AM\n\n[Channel Information]\n0,12,2340,11\n"
        "Offset,n,AEM 30-(0300,2340),p\ns,rpm,λ,bar\n\n[Channel Data]\n" + rows("{t},{n},,{p}"),
        *USUAL,
    ),
    "TunerStudio": (
        '"MS3 Format 0566.05 : MS3 release"\n"Capture Date: Mon Mar 04 10:00:00 CET 2024"\n'
        "Time\tSecL\tRPM\tMAP\tPW\ns\ts\tRPM\tbar\tms\n" + rows("{t}\t{s}\t{n}\t{p}\t{k}"),
        *("RPM", "MAP", "RPM", "bar"),
    ),
    "Torque": (
        "GPS Time, Device Time, G(x),n(rpm),p(bar)\n"
        + rows("Mon Mar 04 10:00:0{s} GMT+01:00 2024,04-Mrz.-2024 10:00:0{t},-,{n},{p}"),
        *USUAL,
    ),
    "VCDS": (
        "Monday,04,March,2024,10:00:00\n\n,Group A:,'003,,Group B:,'011\n,,Engine,Load,,Boost\n"
        ",TIME,speed,,TIME,(actual)\nMarker,STAMP, /min, %,STAMP, bar\n"
        + rows(",{t},{n},{k},{t},{p}"),
        *("Engine speed", "Boost (actual)", "/min", "bar"),
    ),
    "Car Scanner": (
        '"SECONDS";"PID";"VALUE";"UNITS";\n'
        + rows('"{t}";"n";"{n}";"rpm";\n"{t}";"p";"{p}";"bar";'),
        *USUAL,
    ),
    "signal after signal": (
        "name,time,value\n" + rows("n [rpm],{t},{n}") + rows("p [bar],{t},{p}"),
        *USUAL,
    ),
    "VBOX": (
        "File created on 04/03/2024 at 10:00\n\n[column names]\nsats time n p\n\n[data]\n"
        + "".join(
            f"008 {time} {n} {p}\n"
            for time, n, p in zip(
                ("095959.00", "095959.50", "100000.00", "100000.50"), SPEEDS, PRESSURES, strict=True
            )
        ),
        *("n", "p", "", ""),
    ),
    "Yokogawa": (YOKOGAWA + rows(",{n},{p}"), *USUAL),
    "Yokogawa, with times": (YOKOGAWA + rows("{t},{n},{p}"), *USUAL),
    "Graphtec": (
        GRAPHTEC + rows("{k},2024/03/04 10:00:0{s},{f},+{n},+{p},LLLL,LLLL"),
        "CH1",
        "CH2",
        "rpm",
        "bar",
    ),
    "Dewesoft": (
        "Data info\nFile name: C:\\run 3.dxd\nStart time: 3/4/2024 10:00:00.000\nSample rate: 2\n\n"
        "Events\nEvent Type\tEvent\tTime\tComment\n1\tstoring started\t0\t\n"
        + "2\tnotice\t1.5\tlook here\n" * 8
        + "\nData1\nTime (s)\tn (rpm)\tp (bar)\n"
        + rows("{t}\t{n}\t{p}"),
        *USUAL,
    ),
    "catman": (CATMAN + rows("{n}\t{p}\t{t}", comma=True), *GERMAN),
    "oscilloscope": (
        "X,n,p,Start,Increment,\nSequence,rpm,bar,0.0e+00,5.0e-01,\n" + rows("{k},{n},{p},"),
        *USUAL,
    ),
    "interval in a comment": (
        "# Abtastrate: 2 Hz\nn;p\n1/min;bar\n" + rows("{n};{p}", True),
        *GERMAN,
    ),
    "units above": ("ms,rpm,bar\ntime,n,p\n" + rows("{ms},{n},{p}"), *USUAL),
    "units labelled": ("Name,n,p\nUnit,rpm,bar\n" + rows("{t},{n},{p}"), *USUAL),
    "units after a slash": ("Zeit/ms;n in 1/min;p/bar\n" + rows("{ms};{n};{p}", True), *GERMAN),
    "unit from the header's rate": (
        "Sample rate: 2 Hz\ntime,n [rpm],p [bar]\n" + rows("{ms},{n},{p}"),
        *USUAL,
    ),
    "notes first": ("note,p [bar],n [rpm],time [s]\n" + rows("step {k}a,{p},{n},{t}"), *USUAL),
    "a few notes first": (
        "note,time,n [rpm],p [bar]\nstart" + rows(",{t},{n},{p}"),
        *USUAL,
    ),
    "a counter first": (
        "LogID,LogEntrySeconds,n [rpm],p [bar]\n" + rows("{k},{t},{n},{p}"),
        *USUAL,
    ),
    "other times first": (
        "Injection time [ms],Lap Time,Time,n [rpm],p [bar]\n" + rows("{k},{k},{t},{n},{p}"),
        *USUAL,
    ),
    "a coarse clock first": (
        "Time,Elapsed (ms),n (rpm),p (bar)\n" + rows("10:00:0{s},{ms},{n},{p}"),
        *USUAL,
    ),
    "ControlDesk": (
        "trace_size,,4,4\ntrace_names,,n,p\nunit,s,rpm,bar\ntrace_values" + rows(",{t},{n},{p}"),
        *USUAL,
    ),
    "descriptions below the names": (
        "Time,n,p\nRelative time,Engine speed,Boost\n[s],[rpm],[bar]\n" + rows("{t},{n},{p}"),
        *USUAL,
    ),
    "a clock in four columns": (
        "Hour,Minute,Second,ms,n (rpm) *OBD,p [bar]\n"
        + "".join(
            f"{clock},{n},{p}\n"
            for clock, n, p in zip(
                ("23,59,59,0", "23,59,59,500", "0,0,0,0", "0,0,0,500"),
                SPEEDS,
                PRESSURES,
                strict=True,
            )
        ),
        *("n (rpm) *OBD", "p", "rpm", "bar"),
    ),
    "a spreadsheet's date and time": (
        "Date,Time,n [rpm],p [bar]\n"
        + "".join(
            f"45355,{0.5 + k / 172_800:.10f},{n},{p}\n"
            for k, (n, p) in enumerate(zip(SPEEDS, PRESSURES, strict=True))
        ),
        *USUAL,
    ),
    "a row counter and a unit": (
        "Point,RTC,n,p\n,sec,rpm,bar\n" + rows("{k},{t},{n},{p}"),
        *USUAL,
    ),
    "pandas": (",n [rpm],p [bar]\n" + rows("0 days 00:00:0{t},{n},{p}"), *USUAL),
    "Japanese": (
        ("時刻,回転数,圧力\n,rpm,bar\n" + rows("2024年3月4日 10時00分0{t}秒,{n},{p}")).encode(
            "cp932"
        ),
        *("回転数", "圧力", "rpm", "bar"),
    ),
    "Chinese": (
        ("序号,转速（转/分）,压力(千帕),时间(毫秒)\n" + rows("{k},{n},{p},{ms}")).encode("gbk"),
        *("转速", "压力", "转/分", "千帕"),
    ),
    "LVM": (lvm("One") + rows("{t}\t{n}\t{p}"), *USUAL),
    "LVM, with no X": (lvm("No", "0,5") + rows("\t{n}\t{p}", comma=True), *USUAL),
    "LVM, with commas": (lvm("Multi", separator=",") + rows("{t},{n},{t},{p}"), *USUAL),
}
