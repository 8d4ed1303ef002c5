<!doctype html>
<title>A saved page</title>
<link rel="stylesheet" href="style.css">
<h1>This file is named saved.php</h1>
<p id="verdict">It is shown as the HTML that it is, and its script has not run.</p>
<script>verdict.textContent = 'Its script has run, so the sandbox is off.'</script>
